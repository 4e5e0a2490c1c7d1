import { sql } from 'kysely'
import type { Migration } from '#runtime/storage/migrations'

/** Brings the JSON of every replica group to a new format. */
export async function rewriteGroups<Stored extends object>(
  db: Parameters<Migration>[0],
  rewrite: (group: Stored) => object,
): Promise<void> {
  const { rows } = await sql<{ id: string; state: string }>`select id, state from groups`.execute(db)
  for (const { id, state } of rows) {
    await sql`update groups set state = ${JSON.stringify(rewrite(JSON.parse(state)))} where id = ${id}`.execute(db)
  }
}
