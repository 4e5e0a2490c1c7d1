import { type Kysely, sql } from 'kysely'
import { describeError, UserError } from '../errors.ts'

/** The position of a migration in its list, counted from 1, is the format version that it leads to. */
export type Migration = (db: Kysely<unknown>) => Promise<void>

export const CREATE_FORMAT_TABLE = 'create table if not exists format (version integer primary key)'
export const SELECT_FORMAT = 'select coalesce(max(version), 0) as version from format'

export async function readFormatVersion<Tables>(db: Kysely<Tables>): Promise<number> {
  const { rows } = await sql.raw<{ version: number }>(SELECT_FORMAT).execute(db)
  return rows[0]?.version ?? 0
}

/** Applies the migrations that the database lacks. */
export async function migrate<Tables>(transaction: Kysely<Tables>, migrations: readonly Migration[]): Promise<void> {
  const from = await readFormatVersion(transaction)
  for (const [index, migration] of migrations.entries()) {
    if (index < from) continue
    await migration(transaction as Kysely<unknown>)
    await sql`insert into format (version) values (${index + 1})`.execute(transaction)
  }
}

export function unusableDatabase(name: string, cause: unknown): UserError {
  if (cause instanceof UserError) return cause
  return new UserError({
    code: 'DATABASE_UNUSABLE',
    message: `The database ${name} cannot be opened (${describeError(cause)}).`,
    remedy: 'Check its owner and the free disk space, or restore it from a backup.',
    cause,
  })
}

/** Migrates a database to the latest format and returns it. After a failure, it closes the database and throws. */
export async function migrateOrClose<Tables>(
  db: Kysely<Tables>,
  name: string,
  migrations: readonly Migration[],
): Promise<Kysely<Tables>> {
  try {
    await db.transaction().execute((transaction) => migrate(transaction, migrations))
    return db
  } catch (cause) {
    await db.destroy()
    throw unusableDatabase(name, cause)
  }
}
