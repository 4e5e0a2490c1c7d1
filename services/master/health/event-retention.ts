import { DAY } from '#runtime/time'
import type { Change } from '../store/change.ts'
import type { Flag } from '../store/tables.ts'

const FEED_LIFETIME_MS = 7 * DAY
const AUDIT_LIFETIME_MS = 400 * DAY
const EVENTS_PER_OWNER = 1_000_000
const MAX_DELETED = 5000

async function trimEvents(change: Change, audited: Flag, lifetimeMs: number): Promise<number> {
  const { db, now, counters } = change
  const trimmed = counters.get('trimmed event') ?? 0
  const old = db
    .selectFrom('events')
    .select('id')
    .where('audited', '=', audited)
    .where('at', '<', now - lifetimeMs)
    .orderBy('at')
    .limit(MAX_DELETED)
  const deleted = await db.deleteFrom('events').where('id', 'in', old).returning('id').execute()
  counters.set('trimmed event', Math.max(trimmed, ...deleted.map(({ id }) => id)))
  return deleted.length
}

/** Limits the events of each owner, so that nobody can push out another's. The owner of a computer's event is null. */
async function trimExcess({ db }: Change, limit: number): Promise<number> {
  const count = db.fn.countAll<number>()
  const owners = db
    .selectFrom('events')
    .select(['owner', count.as('count')])
    .groupBy('owner')
  const crowded = await owners.having(count, '>', limit).limit(1).executeTakeFirst()
  if (!crowded) return 0
  const excess = Math.min(MAX_DELETED, crowded.count - limit)
  const oldest = db
    .selectFrom('events')
    .select('id')
    .where('owner', crowded.owner === null ? 'is' : '=', crowded.owner)
    .orderBy('id')
    .limit(excess)
  await db.deleteFrom('events').where('id', 'in', oldest).execute()
  return excess
}

/** Deletes a bounded number of events. Returns whether there may be more to delete. */
export async function deleteOldEvents(change: Change, eventsPerOwner = EVENTS_PER_OWNER): Promise<boolean> {
  const counts = [await trimEvents(change, 0, FEED_LIFETIME_MS), await trimEvents(change, 1, AUDIT_LIFETIME_MS)]
  return counts.includes(MAX_DELETED) || (await trimExcess(change, eventsPerOwner)) > 0
}
