import { type Kysely, sql } from 'kysely'
import { errorCode, UserError } from '#runtime/errors'
import { StorageLocation } from '#runtime/storage/location'
import { migrate, migrateOrClose } from '#runtime/storage/migrations'
import { type AnyTables, digestOfRows, insertRows, readRows } from '#runtime/storage/rows'
import { parseDatabaseUrl, withoutPassword } from '#runtime/storage/url'
import { renameDurably } from '#runtime/system/atomic-write'
import { exists } from '#runtime/system/files'
import { print } from '../terminal/output.ts'
import { chosenFolder, servicesIn } from './service-folders.ts'
import { Filling } from './target-database.ts'

/** The lock cannot be had while a service has the file open, and keeps one from starting. */
async function openAlone(place: StorageLocation): Promise<Kysely<AnyTables>> {
  const db = await place.connect<AnyTables>()
  try {
    for (const statement of ['pragma locking_mode = exclusive', 'begin exclusive', 'commit'])
      await sql.raw(statement).execute(db)
  } catch (cause) {
    await db.destroy()
    if (errorCode(cause) !== 'SQLITE_BUSY') throw cause
    const message = `The ${place.schema.service} is running on ${place.name}. Nothing was moved.`
    throw new UserError({ code: 'ALREADY_RUNNING', message, remedy: 'Stop it first. Services go on meanwhile.' })
  }
  return migrateOrClose(db, place.name, place.schema.migrations)
}

/** A target that already equals the source is from a move that was interrupted. */
async function copy(source: Kysely<AnyTables>, filling: Filling): Promise<void> {
  const { transaction, place } = filling
  const wasEmpty = await filling.isEmpty()
  if (wasEmpty) {
    await migrate(transaction, place.schema.migrations)
    for await (const rows of readRows(source, place.schema)) await insertRows(transaction, rows)
  }
  if ((await digestOfRows(source, place.schema)) === (await digestOfRows(transaction, place.schema))) return
  throw wasEmpty
    ? new Error(`The copy in ${place.name} differs from the original. Nothing was moved.`)
    : filling.refusal()
}

export async function move(options: { dir?: string; databaseUrl: string }): Promise<void> {
  const url = parseDatabaseUrl(options.databaseUrl)
  const folder = await chosenFolder(options.dir)
  const sources = new Map<StorageLocation, Kysely<AnyTables>>()
  const fillings: Filling[] = []
  try {
    for (const { schema, dir } of await servicesIn(folder)) {
      const place = new StorageLocation(schema, dir)
      if (await exists(place.sqliteFile)) sources.set(place, await openAlone(place))
    }
    for (const [{ schema, dir }, source] of sources) {
      const filling = await Filling.begin(new StorageLocation(schema, dir, url))
      fillings.push(filling)
      await copy(source, filling)
    }
    for (const filling of fillings) await filling.commit()
  } finally {
    await Promise.all([
      ...fillings.map((filling) => filling.close()),
      ...[...sources.values()].map((db) => db.destroy()),
    ])
  }
  for (const { sqliteFile, schema } of sources.keys()) {
    await renameDurably(sqliteFile, `${sqliteFile}.moved`)
    print(`The ${schema.service} now uses ${withoutPassword(url)}. Its old file is ${sqliteFile}.moved.`)
  }
  if (sources.size === 0) print(`All in ${folder} is in PostgreSQL already.`)
}
