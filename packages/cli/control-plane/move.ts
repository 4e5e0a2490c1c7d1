import { type Kysely, sql } from 'kysely'
import { errorCode, UserError } from '#runtime/errors'
import { StorageLocation } from '#runtime/storage/location'
import { migrate, migrateOrClose } from '#runtime/storage/migrations'
import { type AnyTables, digestOfRows, insertRows, readRows } from '#runtime/storage/rows'
import { parseDatabaseUrl, withoutPassword } from '#runtime/storage/url'
import { renameDurably } from '#runtime/system/atomic-write'
import { exists } from '#runtime/system/files'
import { print } from '../terminal/output.ts'
import { controlPlaneFolder, servicesIn } from './service-folders.ts'
import { TargetDatabase } from './target-database.ts'

/**
 * Opens an SQLite database with an exclusive lock. That fails while a service has the file open, and keeps a service
 * from starting.
 */
async function openExclusively(location: StorageLocation): Promise<Kysely<AnyTables>> {
  const db = await location.connect<AnyTables>()
  try {
    for (const statement of ['pragma locking_mode = exclusive', 'begin exclusive', 'commit'])
      await sql.raw(statement).execute(db)
  } catch (cause) {
    await db.destroy()
    if (errorCode(cause) !== 'SQLITE_BUSY') throw cause
    const message = `The ${location.schema.service} is running on ${location.name}. Nothing was moved.`
    throw new UserError({ code: 'ALREADY_RUNNING', message, remedy: 'Stop it first. Services go on meanwhile.' })
  }
  return migrateOrClose(db, location.name, location.schema.migrations)
}

/**
 * Copies all rows and compares the result. A target that already equals the source is left from an interrupted move.
 */
async function copyDatabase(source: Kysely<AnyTables>, target: TargetDatabase): Promise<void> {
  const { transaction, location } = target
  const wasEmpty = await target.isEmpty()
  if (wasEmpty) {
    await migrate(transaction, location.schema.migrations)
    for await (const rows of readRows(source, location.schema)) await insertRows(transaction, rows)
  }
  if ((await digestOfRows(source, location.schema)) === (await digestOfRows(transaction, location.schema))) return
  throw wasEmpty
    ? new Error(`The copy in ${location.name} differs from the original. Nothing was moved.`)
    : target.inUseError()
}

export async function moveToPostgres(options: { dir?: string; databaseUrl: string }): Promise<void> {
  const url = parseDatabaseUrl(options.databaseUrl)
  const folder = await controlPlaneFolder(options.dir)
  const sources = new Map<StorageLocation, Kysely<AnyTables>>()
  const targets: TargetDatabase[] = []
  try {
    for (const { schema, dir } of await servicesIn(folder)) {
      const location = new StorageLocation(schema, dir)
      if (await exists(location.sqliteFile)) sources.set(location, await openExclusively(location))
    }
    for (const [{ schema, dir }, source] of sources) {
      const target = await TargetDatabase.begin(new StorageLocation(schema, dir, url))
      targets.push(target)
      await copyDatabase(source, target)
    }
    for (const target of targets) await target.commit()
  } finally {
    await Promise.all([...targets.map((target) => target.close()), ...[...sources.values()].map((db) => db.destroy())])
  }
  for (const { sqliteFile, schema } of sources.keys()) {
    await renameDurably(sqliteFile, `${sqliteFile}.moved`)
    print(`The ${schema.service} now uses ${withoutPassword(url)}. Its old file is ${sqliteFile}.moved.`)
  }
  if (sources.size === 0) print(`All in ${folder} is in PostgreSQL already.`)
}
