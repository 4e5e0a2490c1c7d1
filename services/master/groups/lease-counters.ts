import { type Placeholders, prepared } from '#runtime/storage/prepared'
import type { LeaseCounters, MasterDatabase } from '../store/tables.ts'

const addToCounters = prepared(
  (db: MasterDatabase, { id, grants, servings, beats }: Placeholders<LeaseCounters & { id: string }>) =>
    db
      .updateTable('groups')
      .set((row) => ({
        grants: row('grants', '+', grants),
        servings: row('servings', '+', servings),
        beats: row('beats', '+', beats),
      }))
      .where('id', '=', id),
)

export async function incrementLeaseCounters(
  db: MasterDatabase,
  id: string,
  added: Partial<LeaseCounters>,
): Promise<void> {
  await addToCounters(db, { id, grants: 0, servings: 0, beats: 0, ...added })
}

export function leaseCountersOf(db: MasterDatabase, id: string): Promise<LeaseCounters> {
  return db.selectFrom('groups').select(['grants', 'servings', 'beats']).where('id', '=', id).executeTakeFirstOrThrow()
}

/** Finds the groups that have automatic failover, or are in the middle of an operation. */
export const watchedGroups = prepared((db: MasterDatabase) =>
  db
    .selectFrom('groups')
    .innerJoin('instances', 'guid', 'groups.root')
    .select(['id', 'lease_ms as leaseMs', 'operation', 'instances.state', 'grants', 'servings', 'beats'])
    .where('watched', '=', 1),
)
