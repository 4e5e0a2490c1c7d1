import { dirname, join } from 'node:path'
import type { Kysely } from 'kysely'
import { UserError } from '#runtime/errors'
import { StorageLocation } from '#runtime/storage/location'
import { migrate } from '#runtime/storage/migrations'
import { type AnyTables, insertRows } from '#runtime/storage/rows'
import { refuseNewerFormat } from '#runtime/storage/state-file'
import { writeAtomically } from '#runtime/system/atomic-write'
import { ensureDirectory } from '#runtime/system/directories'
import { exists } from '#runtime/system/files'
import { prepareRestoredDatabase } from '#services/master/recovery/restored-database'
import { MASTER_SCHEMA } from '#services/master/store/migrations'
import type { MasterDatabase } from '#services/master/store/tables'
import { defaultServerDirectory } from '../default-directories.ts'
import { print, shower } from '../terminal/output.ts'
import { ARCHIVE_FORMAT, type Entry, readArchive, readPassphrase } from './archive.ts'
import type { BackupOptions } from './backup.ts'
import { chosenFolder, holdsDatabase, SCHEMAS, servicesIn } from './service-folders.ts'
import { Filling } from './target-database.ts'

interface RestoreOptions extends BackupOptions {
  databaseUrl?: string
}

const PLAIN_PATH = /^(\w+\/)?(\w[\w.-]*)?$/

function within(folder: string, path: string): string {
  if (PLAIN_PATH.test(path)) return join(folder, path)
  throw new UserError({ code: 'BAD_ARCHIVE', message: `The backup names the path ${JSON.stringify(path)}.` })
}

/** Brings what it holds to today's format, and makes a master's data safe to serve from. */
async function bringUpToDate({ schema }: StorageLocation, transaction: Kysely<AnyTables>): Promise<void> {
  await migrate(transaction, schema.migrations)
  if (schema === MASTER_SCHEMA) await prepareRestoredDatabase(transaction as unknown as MasterDatabase)
}

/** Nothing counts before the end of the archive has shown that it is whole. */
class Restoration {
  takenAt = ''
  readonly fillings: Filling[] = []
  private readonly files: Extract<Entry, { file: string }>[] = []

  constructor(
    private readonly archive: string,
    private readonly folder: string,
    private readonly databaseUrl: string | undefined,
  ) {}

  async take(entry: Entry): Promise<void> {
    const filling = this.fillings.at(-1)
    if ('format' in entry) {
      refuseNewerFormat(this.archive, entry.format, ARCHIVE_FORMAT)
      this.takenAt = entry.takenAt
    } else if ('file' in entry) this.files.push(entry)
    else if ('service' in entry) await this.begin(entry)
    else if (filling) await insertRows(filling.transaction, entry)
  }

  async finish(): Promise<void> {
    for (const { place, transaction } of this.fillings) await bringUpToDate(place, transaction)
    for (const { file, mode, base64 } of this.files) {
      const path = within(this.folder, file)
      // The folder's own settings are newer, as where a local cluster has grown since.
      if (file.endsWith('.json') && (await exists(path))) continue
      await ensureDirectory(dirname(path))
      await writeAtomically(path, Buffer.from(base64, 'base64'), { mode })
    }
    for (const filling of this.fillings) await filling.commit()
  }

  private async begin({ service, path, databaseFormat }: Extract<Entry, { service: string }>): Promise<void> {
    const schema = SCHEMAS.find((known) => known.service === service)
    if (!schema) throw new UserError({ code: 'BAD_ARCHIVE', message: `The backup holds an unknown ${service}.` })
    refuseNewerFormat(`The ${service} in ${this.archive}`, databaseFormat, schema.migrations.length)
    const dir = within(this.folder, path)
    if (await holdsDatabase(schema, dir)) {
      const message = `${dir} already holds a database. Nothing was restored.`
      throw new UserError({
        code: 'FOLDER_IN_USE',
        message,
        remedy: 'Move that folder away, or name another with --dir.',
      })
    }
    await ensureDirectory(this.folder)
    await ensureDirectory(dir)
    const filling = await Filling.begin(await StorageLocation.of(schema, { dir, databaseUrl: this.databaseUrl }))
    this.fillings.push(filling)
    if (!(await filling.isEmpty())) throw filling.refusal()
    await migrate(filling.transaction, schema.migrations.slice(0, databaseFormat))
  }
}

export async function restore(archive: string, options: RestoreOptions): Promise<void> {
  const { dir = defaultServerDirectory(), databaseUrl } = options
  const restoration = new Restoration(archive, dir, databaseUrl)
  try {
    for await (const entry of readArchive(archive, await readPassphrase(options.passphraseFile)))
      await restoration.take(entry)
    await restoration.finish()
  } finally {
    for (const filling of restoration.fillings) await filling.close()
  }
  const { takenAt, fillings } = restoration
  shower(options)(
    { dir, takenAt, services: fillings.map(({ place }) => place.schema.service) },
    `Restored the backup of ${takenAt} into ${dir}. Make sure that the old master stays off, then start this one under its name.`,
  )
}

/** For a database that other tools have restored. */
export async function noteRestored(options: { dir?: string }): Promise<void> {
  const folder = await chosenFolder(options.dir)
  for (const { schema, dir } of await servicesIn(folder)) {
    const place = await StorageLocation.of(schema, { dir })
    const db = await place.connect<AnyTables>()
    await db
      .transaction()
      .execute((transaction) => bringUpToDate(place, transaction))
      .finally(() => db.destroy())
  }
  print(`${folder} can be started.`)
}
