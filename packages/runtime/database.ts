import { closeSync, existsSync, openSync } from 'node:fs'
import { fileURLToPath } from 'node:url'
import SQLite from 'better-sqlite3'
import { Kysely, type SqliteDatabase, SqliteDialect, sql } from 'kysely'
import { describeError, errorCode, UserError } from './errors.ts'
import { refuseNewerFormat } from './format.ts'

/** The position of a migration in its list, counted from 1, is the format version that it leads to. */
export type Migration = (db: Kysely<unknown>) => Promise<void>

const MAX_CACHED_STATEMENTS = 500

// The build puts the addon beside the bundle; run from source, the package finds its own.
const bundledAddon = fileURLToPath(new URL('better_sqlite3.node', import.meta.url))
const nativeBinding = existsSync(bundledAddon) ? bundledAddon : undefined

function connect(path: string, timeout = 5000): SQLite.Database {
  // SQLite gives its journal the mode of the database, and both can hold secrets.
  if (!existsSync(path)) closeSync(openSync(path, 'a', 0o600))
  return new SQLite(path, { nativeBinding, timeout })
}

/** Kysely prepares a statement for each query, which costs more than running it. */
function withStatementCache(sqlite: SQLite.Database): SqliteDatabase {
  const statements = new Map<string, SQLite.Statement>()
  return {
    close: () => sqlite.close(),
    prepare(text) {
      // On a full disk SQLite has rolled back by itself, and the error of a second try would hide the cause.
      if (text === 'rollback' && !sqlite.inTransaction) return sqlite.prepare('select 1')
      if (statements.size >= MAX_CACHED_STATEMENTS) statements.clear()
      const statement = statements.get(text) ?? sqlite.prepare(text)
      statements.set(text, statement)
      return statement
    },
  }
}

async function storedFormat(db: Kysely<unknown>): Promise<number> {
  const tables = await db.introspection.getTables()
  if (!tables.some((table) => table.name === 'format')) return 0
  const { rows } = await sql<{ version: number }>`select max(version) as version from format`.execute(db)
  return rows[0]?.version ?? 0
}

async function migrate(db: Kysely<unknown>, migrations: readonly Migration[], from: number): Promise<void> {
  for (const [index, migration] of migrations.entries()) {
    if (index < from) continue
    await db.transaction().execute(async (transaction) => {
      await sql`create table if not exists format (version integer primary key)`.execute(transaction)
      await migration(transaction)
      await sql`insert into format (version) values (${index + 1})`.execute(transaction)
    })
  }
}

export async function openDatabase<Tables>(path: string, migrations: readonly Migration[]): Promise<Kysely<Tables>> {
  const sqlite = connect(path)
  const db = new Kysely<unknown>({ dialect: new SqliteDialect({ database: withStatementCache(sqlite) }) })
  try {
    const format = await storedFormat(db)
    refuseNewerFormat(path, format, migrations.length)
    sqlite.pragma('journal_mode = WAL')
    sqlite.pragma('synchronous = FULL')
    sqlite.pragma('foreign_keys = ON')
    // Else each savepoint's journal goes to a temporary file.
    sqlite.pragma('temp_store = MEMORY')
    // In KiB. The kernel caches the file too.
    sqlite.pragma('cache_size = -4096')
    // In pages. Each checkpoint costs two more fsyncs.
    sqlite.pragma('wal_autocheckpoint = 4000')
    await migrate(db, migrations, format)
  } catch (cause) {
    sqlite.close()
    if (cause instanceof UserError) throw cause
    throw new UserError({
      code: 'DATABASE_UNUSABLE',
      message: `The database ${path} cannot be opened (${describeError(cause)}).`,
      remedy: 'Check its owner and the free disk space, or restore it from a backup.',
      cause,
    })
  }
  return db as Kysely<Tables>
}

/** Takes a lock that the kernel drops when this process ends, however it ends. Returns its release. */
export function takeLock(path: string, holder: string): () => void {
  const lock = connect(path, 0)
  try {
    lock.pragma('journal_mode = MEMORY')
    lock.exec('begin exclusive')
  } catch (cause) {
    lock.close()
    if (errorCode(cause) !== 'SQLITE_BUSY') throw cause
    throw new UserError({
      code: 'ALREADY_RUNNING',
      message: `${holder} is already running: it holds ${path}.`,
      remedy: 'Stop it first, or name another folder with --dir.',
    })
  }
  return () => lock.close()
}
