import type { TextMap } from '#types/common'
import { CLONING_KEY, SEEDED_KEY } from '#types/resilience'
import type { Instance, InstanceRow, MasterDatabase } from '../store/tables.ts'
import { decodeMap } from '../store/text-maps.ts'

type Parameters = Pick<InstanceRow, 'parameters'>

/** Returns the parameters that say how far a clone has come. A service that is not being cloned has none. */
function cloningOf({ parameters }: Parameters): TextMap {
  if (!parameters.includes(CLONING_KEY)) return {}
  const given = decodeMap(parameters)
  return given[CLONING_KEY] === 'true' ? { [CLONING_KEY]: 'true', [SEEDED_KEY]: given[SEEDED_KEY] ?? '' } : {}
}

export function isCloning(root: Parameters): boolean {
  return CLONING_KEY in cloningOf(root)
}

export function hasOtherCloning(before: Parameters, after: Parameters): boolean {
  return JSON.stringify(cloningOf(before)) !== JSON.stringify(cloningOf(after))
}

/** A child may request a replica group of its own, and must then wait for a seed just as its root does. */
export async function inheritedCloning(db: MasterDatabase, child: Instance): Promise<TextMap> {
  if (!child.parent || child.replica_group) return {}
  const root = await db.selectFrom('instances').select('parameters').where('guid', '=', child.root).executeTakeFirst()
  return root ? cloningOf(root) : {}
}
