import { DAY } from '#runtime/time'
import type { Change } from './change.ts'
import type { Flag } from './tables.ts'

const FEED_LIFETIME_MS = 7 * DAY
const AUDIT_LIFETIME_MS = 400 * DAY
const MAX_DELETED = 5000

async function trimEvents(change: Change, audited: Flag, lifetimeMs: number): Promise<number> {
  const { db, now, counters } = change
  const trimmed = counters.get('trimmed event') ?? 0
  const old = db
    .selectFrom('events')
    .select('id')
    .where('audited', '=', audited)
    .where('at', '<', now - lifetimeMs)
    .orderBy('id')
    .limit(MAX_DELETED)
  const deleted = await db.deleteFrom('events').where('id', 'in', old).returning('id').execute()
  counters.set('trimmed event', Math.max(trimmed, ...deleted.map(({ id }) => id)))
  return deleted.length
}

/** Deletes what has expired, a bounded amount at a time. Returns whether there may be more. */
export async function sweep(change: Change): Promise<boolean> {
  // An expired certificate stays for a while, since a clock that was wrong must not end it for good.
  await change.db
    .deleteFrom('credentials')
    .where('expires_at', '<', change.now - AUDIT_LIFETIME_MS)
    .execute()
  const supplied = change.db.selectFrom('supplies').select('release')
  await change.db.deleteFrom('releases').where('url', 'not in', supplied).execute()
  const counts = [await trimEvents(change, 0, FEED_LIFETIME_MS), await trimEvents(change, 1, AUDIT_LIFETIME_MS)]
  return counts.includes(MAX_DELETED)
}
