import { SEED_GROUP_KEY } from '#types/resilience'
import type { Instance, MasterDatabase } from '../store/tables.ts'
import { decodeMap } from '../store/text-maps.ts'

/**
 * Adds to each instance of a tree the group whose backup it waits for. In a clone, such an instance joins its group
 * only once it has its data, and then becomes the active one.
 */
export async function withSeedGroups<Row extends Pick<Instance, 'guid'>>(
  db: MasterDatabase,
  root: string,
  instances: readonly Row[],
): Promise<(Row & { seedGroup?: string })[]> {
  const rows = await db
    .selectFrom('instances')
    .select(['guid', 'parameters'])
    .where('root', '=', root)
    .where('parent', 'is not', null)
    .where('replica_group', 'is', null)
    .where('requested', '=', 1)
    .where('parameters', 'like', `%"${SEED_GROUP_KEY}"%`)
    .execute()
  const groups = new Map(rows.map(({ guid, parameters }) => [guid, decodeMap(parameters)[SEED_GROUP_KEY]]))
  return instances.map((instance) => {
    const seedGroup = groups.get(instance.guid)
    return seedGroup ? { ...instance, seedGroup } : instance
  })
}
