import { prepared } from '#runtime/storage/prepared'
import type { Database, Pulse } from '../store/tables.ts'

const addToPulse = prepared((db: Database, { id, grants, servings, beats }: Pulse & { id: string }) =>
  db
    .updateTable('groups')
    .set((row) => ({
      grants: row('grants', '+', grants),
      servings: row('servings', '+', servings),
      beats: row('beats', '+', beats),
    }))
    .where('id', '=', id),
)

export async function countPulse(db: Database, id: string, added: Partial<Pulse>): Promise<void> {
  await addToPulse(db, { id, grants: 0, servings: 0, beats: 0, ...added })
}

export function pulseOf(db: Database, id: string): Promise<Pulse> {
  return db.selectFrom('groups').select(['grants', 'servings', 'beats']).where('id', '=', id).executeTakeFirstOrThrow()
}

/** The groups that are automatic, or in the middle of an operation. */
export const watchedGroups = prepared((db: Database) =>
  db
    .selectFrom('groups')
    .innerJoin('instances', 'guid', 'groups.root')
    .select(['id', 'lease_ms as leaseMs', 'operation', 'instances.state', 'grants', 'servings', 'beats'])
    .where('watched', '=', 1),
)
