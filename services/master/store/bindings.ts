import type { Endpoint } from '#types/link'
import type { BindingRow, MasterDatabase } from './tables.ts'

/** What a link gives, as of the last change of its target. */
export interface LinkTarget {
  /** The value, with placeholders. It stays as it was while the target is missing, and is null until there was one. */
  value: string | null
  /** Where the link's forwarder leads. */
  endpoint: Endpoint | null
  /** Why the link gives nothing now. */
  problem: string | null
  /** Whether that problem needs a person, and does not pass by itself. */
  isBroken: boolean
}

export function bindingsOf(db: MasterDatabase, root: string): Promise<BindingRow[]> {
  return db.selectFrom('bindings').selectAll().where('root', '=', root).orderBy('parameter').execute()
}

export function bindingsTo(
  db: MasterDatabase,
  kind: BindingRow['kind'],
  owner: string,
  name: string,
): Promise<BindingRow[]> {
  const bindings = db.selectFrom('bindings').selectAll().where('owner', '=', owner).where('name', '=', name)
  return bindings.where('kind', '=', kind).orderBy('root').execute()
}

export function targetOf({ target }: BindingRow): LinkTarget {
  return target ? JSON.parse(target) : { value: null, endpoint: null, problem: null, isBroken: false }
}
