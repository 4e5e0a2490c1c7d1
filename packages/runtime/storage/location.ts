import { join } from 'node:path'
import { type ControlledTransaction, type Kysely, sql } from 'kysely'
import { UserError } from '../errors.ts'
import { exists } from '../system/files.ts'
import type { Migration } from './migrations.ts'
import { connectToSqlite } from './sqlite.ts'
import { StateFile } from './state-file.ts'
import { parseDatabaseUrl, withoutPassword } from './url.ts'

export interface StorageOptions {
  dir: string
  databaseUrl?: string
}

/** Describes the database of a service that can have replicas. */
export interface StorageSchema {
  service: 'master' | 'ca' | 'kedifa'
  migrations: readonly Migration[]
  /** This lists every table, with the columns that order its rows. A row must come after the rows that it refers to. */
  tables: Record<string, string[]>
}

/** Says where a service's database lies: in a SQLite file in the service's folder, or in PostgreSQL. */
export class StorageLocation {
  constructor(
    readonly schema: StorageSchema,
    readonly dir: string,
    readonly url?: string,
  ) {}

  /**
   * The folder remembers its database URL, so that a start without the option does not begin with an empty database.
   */
  static async of(schema: StorageSchema, { dir, databaseUrl }: StorageOptions): Promise<StorageLocation> {
    const url = databaseUrl ? parseDatabaseUrl(databaseUrl) : await rememberedUrl(schema, dir)
    const location = new StorageLocation(schema, dir, url)
    if (!url || !(await exists(location.sqliteFile))) return location
    throw new UserError({
      code: 'TWO_DATABASES',
      message: `${location.sqliteFile} holds this service's data, and ${location.name} is named too. Nothing was changed.`,
      remedy: 'Move the data with "slapstack control-plane move".',
    })
  }

  get sqliteFile(): string {
    return join(this.dir, `${this.schema.service}.sqlite`)
  }

  /** This is the name of the service's schema and of its notification channel in PostgreSQL. */
  get label(): string {
    return `slapstack_${this.schema.service}`
  }

  get name(): string {
    return this.url ? withoutPassword(this.url) : this.sqliteFile
  }

  /** Connects to the database without migrating it. */
  async connect<Tables>(): Promise<Kysely<Tables>> {
    const { url, label: schema } = this
    const supported = this.schema.migrations.length
    if (!url) return connectToSqlite(this.sqliteFile, supported)
    return (await import('./postgres.ts')).connectToPostgres({ url, schema, supported })
  }

  /** Starts a transaction that may pause between its statements. Use it only while no service uses the database. */
  async beginLongWrite<Tables>(db: Kysely<Tables>): Promise<ControlledTransaction<Tables>> {
    const transaction = await db.startTransaction().execute()
    if (this.url) await sql`set local idle_in_transaction_session_timeout = 0`.execute(transaction)
    return transaction
  }

  async remember(): Promise<void> {
    if (this.url) await urlFileIn(this.schema, this.dir).write({ url: this.url })
  }
}

function urlFileIn({ service }: StorageSchema, dir: string): StateFile<{ url: string }> {
  return new StateFile(join(dir, `${service}.postgres.json`), 1)
}

export async function rememberedUrl(schema: StorageSchema, dir: string): Promise<string | undefined> {
  return (await urlFileIn(schema, dir).read())?.url
}
