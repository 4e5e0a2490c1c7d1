import { closeSync, existsSync, openSync } from 'node:fs'
import SQLite from 'better-sqlite3'
import { type Dialect, Kysely, SqliteAdapter, SqliteIntrospector, SqliteQueryCompiler } from 'kysely'
import { findSqliteAddon } from '../installation.ts'
import {
  CREATE_FORMAT_TABLE,
  type Migration,
  migrateOrClose,
  readFormatVersion,
  unusableDatabase,
} from './migrations.ts'
import { SqliteDriver } from './sqlite-driver.ts'
import { refuseNewerFormat } from './state-file.ts'

export function openSqliteFile(path: string, timeout = 5000): SQLite.Database {
  // SQLite gives its journal the mode of the database, and both can hold secrets.
  if (!existsSync(path)) closeSync(openSync(path, 'a', 0o600))
  return new SQLite(path, { nativeBinding: findSqliteAddon(), timeout })
}

function dialectOf(sqlite: SQLite.Database): Dialect {
  return {
    createDriver: () => new SqliteDriver(sqlite),
    createQueryCompiler: () => new SqliteQueryCompiler(),
    createAdapter: () => new SqliteAdapter(),
    createIntrospector: (db) => new SqliteIntrospector(db),
  }
}

async function storedFormat<Tables>(db: Kysely<Tables>): Promise<number> {
  const tables = await db.introspection.getTables()
  return tables.some((table) => table.name === 'format') ? readFormatVersion(db) : 0
}

function configure(sqlite: SQLite.Database): void {
  sqlite.pragma('journal_mode = WAL')
  sqlite.pragma('synchronous = FULL')
  sqlite.pragma('foreign_keys = ON')
  // Without this setting, each savepoint's journal goes to a temporary file.
  sqlite.pragma('temp_store = MEMORY')
  // A negative size is in KiB. The cache can be small, because the kernel caches the file too.
  sqlite.pragma('cache_size = -4096')
  // The interval is in pages. It is long, because each checkpoint costs two more fsyncs.
  sqlite.pragma('wal_autocheckpoint = 4000')
  sqlite.exec(CREATE_FORMAT_TABLE)
}

/** Opens the database without migrating it. A format that is newer than `supported` is refused. */
export async function connectToSqlite<Tables>(path: string, supported: number): Promise<Kysely<Tables>> {
  const sqlite = openSqliteFile(path)
  const db = new Kysely<Tables>({ dialect: dialectOf(sqlite) })
  try {
    refuseNewerFormat(path, await storedFormat(db), supported)
    configure(sqlite)
  } catch (cause) {
    sqlite.close()
    throw unusableDatabase(path, cause)
  }
  return db
}

export async function openDatabase<Tables>(path: string, migrations: readonly Migration[]): Promise<Kysely<Tables>> {
  return migrateOrClose(await connectToSqlite<Tables>(path, migrations.length), path, migrations)
}
