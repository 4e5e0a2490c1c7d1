import { join } from 'node:path'
import type { Kysely } from 'kysely'
import { type Migration, openDatabase } from '#runtime/database'
import { ensureDirectory } from '#runtime/files'
import type { Version } from '#types/backup'

export interface JobRow {
  name: string
  /** Rises with each request, so that one made during a run is not lost. */
  requests: number
  failures: number
  run_at: number
  error: string | null
}

interface Tables {
  facts: { name: string; value: string }
  jobs: JobRow
}

export type Database = Kysely<Tables>

interface Facts {
  /** Export: the id that was last given out. */
  lastId: number
  /** Export: the version that the backup folder holds, whole. */
  ready: Version
  /** Export: why the last run failed. */
  failure: string
  /** PBS and import: the version that the import has applied, whole. */
  applied: Version
}

const createTables: Migration = async ({ schema }) => {
  await schema
    .createTable('facts')
    .addColumn('name', 'text', (column) => column.primaryKey())
    .addColumn('value', 'text', (column) => column.notNull())
    .execute()
  await schema
    .createTable('jobs')
    .addColumn('name', 'text', (column) => column.primaryKey())
    .addColumn('requests', 'integer', (column) => column.notNull())
    .addColumn('failures', 'integer', (column) => column.notNull())
    .addColumn('run_at', 'bigint', (column) => column.notNull())
    .addColumn('error', 'text')
    .execute()
}

/** The durable state of one member of a resilient tree. */
export class State {
  private constructor(readonly db: Database) {}

  static async open(directory: string): Promise<State> {
    await ensureDirectory(directory)
    return new State(await openDatabase<Tables>(join(directory, 'state.sqlite'), [createTables]))
  }

  async get<Name extends keyof Facts>(name: Name): Promise<Facts[Name] | undefined> {
    const row = await this.db.selectFrom('facts').select('value').where('name', '=', name).executeTakeFirst()
    return row && JSON.parse(row.value)
  }

  async set<Name extends keyof Facts>(name: Name, value: Facts[Name]): Promise<void> {
    await this.db
      .replaceInto('facts')
      .values({ name, value: JSON.stringify(value) })
      .execute()
  }

  async unset(name: keyof Facts): Promise<void> {
    await this.db.deleteFrom('facts').where('name', '=', name).execute()
  }
}
