import { DAY } from '#runtime/time'
import { ARCHIVES_KEPT_MS } from '#types/resilience'
import { purgeTree } from './instances/life-cycle.ts'
import type { Change } from './store/change.ts'
import type { Flag } from './store/tables.ts'

const FEED_LIFETIME_MS = 7 * DAY
const AUDIT_LIFETIME_MS = 400 * DAY
const EVENTS_PER_OWNER = 1_000_000
const MAX_DELETED = 5000
const MAX_PURGED = 100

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

async function purgeExpiredArchives(change: Change): Promise<number> {
  const expired = await change.db
    .selectFrom('destroyed_services')
    .select('guid')
    .where('destroyed_at', '<', change.now - ARCHIVES_KEPT_MS)
    .limit(MAX_PURGED)
    .execute()
  for (const { guid } of expired) await purgeTree(change, guid)
  return expired.length
}

/** Deletes what has expired, a bounded amount at a time. Returns whether there may be more. */
export async function deleteExpired(change: Change, eventsPerOwner = EVENTS_PER_OWNER): Promise<boolean> {
  // An expired certificate or API token stays for a while, since a clock that was wrong must not end it for good.
  const credentials = change.db.deleteFrom('credentials')
  const shortLived = credentials.where('kind', 'in', ['enrolment-token', 'login-link', 'session'])
  await credentials.where('expires_at', '<', change.now - AUDIT_LIFETIME_MS).execute()
  await shortLived.where('expires_at', '<', change.now - DAY).execute()
  const supplied = change.db.selectFrom('supplies').select('release')
  await change.db.deleteFrom('releases').where('url', 'not in', supplied).execute()
  if ((await purgeExpiredArchives(change)) === MAX_PURGED) return true
  const counts = [await trimEvents(change, 0, FEED_LIFETIME_MS), await trimEvents(change, 1, AUDIT_LIFETIME_MS)]
  return counts.includes(MAX_DELETED) || (await trimExcess(change, eventsPerOwner)) > 0
}
