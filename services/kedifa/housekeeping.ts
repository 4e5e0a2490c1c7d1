import { DAY } from '#runtime/time'
import { putInService } from './bundles.ts'
import type { Database } from './database.ts'

/** A site that is missing from the list for less than this, as after a restore of the master, loses nothing. */
const UNLISTED_GRACE_MS = 7 * DAY
const EXPIRED_KEPT_MS = 31 * DAY

/** Where the bundle in service has expired, an older one that is still valid takes over. Without one it stays. */
export async function replaceExpired(db: Database, now: number): Promise<void> {
  const replacements = await db
    .selectFrom('bundles as ended')
    .innerJoin('reservations', (join) =>
      join.onRef('reservations.id', '=', 'ended.id').onRef('current', '=', 'ended.number'),
    )
    .innerJoin('bundles as valid', 'valid.id', 'ended.id')
    .select(({ fn }) => ['valid.id', fn.max('valid.number').as('number')])
    .where('ended.expires_at', '<=', now)
    .where('valid.expires_at', '>', now)
    .groupBy('valid.id')
    .execute()
  for (const { id, number } of replacements) await putInService(db, id, number, now)

  await db
    .deleteFrom('bundles')
    .where('expires_at', '<', now - EXPIRED_KEPT_MS)
    .where('number', '!=', (row) => row.selectFrom('reservations').select('current').whereRef('id', '=', 'bundles.id'))
    .execute()
}

/** The reservation's row stays, so that the change feed can tell a node that was away. */
async function forget(db: Database, id: string, now: number): Promise<void> {
  for (const table of ['bundles', 'resets'] as const) await db.deleteFrom(table).where('id', '=', id).execute()
  await db.updateTable('reservations').set({ token_hash: null, unlisted_at: null }).where('id', '=', id).execute()
  await putInService(db, id, null, now)
}

/** Deletes the keys and the token of each id that the file of reservations has not named for a week. */
export async function forgetUnlisted(db: Database, listed: ReadonlyMap<string, unknown>, now: number): Promise<void> {
  const rows = await db
    .selectFrom('reservations')
    .select(['id', 'unlisted_at'])
    .where('listed', '=', 1)
    .where('token_hash', 'is not', null)
    .execute()
  for (const { id, unlisted_at: since } of rows) {
    const wanted = listed.has(id) ? null : (since ?? now)
    if (wanted !== since)
      await db.updateTable('reservations').set({ unlisted_at: wanted }).where('id', '=', id).execute()
    else if (since !== null && now - since >= UNLISTED_GRACE_MS) await forget(db, id, now)
  }
}
