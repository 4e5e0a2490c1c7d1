import type { Database } from '../store/tables.ts'
import type { Group } from './group.ts'

export async function findGroup(db: Database, id: string | null): Promise<Group | undefined> {
  const row = id && (await db.selectFrom('groups').select('state').where('id', '=', id).executeTakeFirst())
  return row ? JSON.parse(row.state) : undefined
}

export async function groupsOf(db: Database, root: string): Promise<Group[]> {
  const rows = await db.selectFrom('groups').select('state').where('root', '=', root).orderBy('id').execute()
  return rows.map(({ state }) => JSON.parse(state))
}
