import type { Kysely } from 'kysely'
import type { Migration } from '#runtime/storage/migrations'
import { openDatabase } from '#runtime/storage/sqlite'
import type { FileOwner } from '#runtime/system/files'
import type { Assignment } from '#types/computer'
import type { RunResult } from '#types/profile-run'
import type { Stopwatch } from './stopwatch.ts'

/** A run of an instance's profile. */
export interface Deployment {
  revision: number
  /** The partition's build at that time. The services that run slapstack's program restart when it changes. */
  programBuild?: string
  at: number
  result: RunResult
}

/** The record lets the agent resume a partition with no master, and tells whose data lies there. */
export interface PartitionRecord {
  assignment: Assignment
  /** The user is absent if the node runs all partitions as one user. */
  user?: FileOwner
  /** Whether the services start in a whole sandbox. Those of an earlier release do so only after their next stop. */
  isEnclosed?: boolean
  /** The build of slapstack that the master has let the partition change to. Records of earlier releases have none. */
  build?: string
  /** The last run of the profile that did not fail. */
  deployment?: Deployment
  retentionDays?: number
  /** This is a stopwatch and not a date, because a clock that is set ahead would end the retention early. */
  sinceDestroyed?: Stopwatch
}

interface Tables {
  partitions: { id: string; record: string }
  releases: { url: string; build: string }
}

const createTables: Migration = async ({ schema }) => {
  await schema
    .createTable('partitions')
    .addColumn('id', 'text', (column) => column.primaryKey())
    .addColumn('record', 'text', (column) => column.notNull())
    .execute()
  await schema
    .createTable('releases')
    .addColumn('url', 'text', (column) => column.primaryKey())
    .addColumn('build', 'text', (column) => column.notNull())
    .execute()
}

/** The node's database, which says what each partition holds and which releases are installed. */
export class NodeRecords {
  private constructor(private readonly db: Kysely<Tables>) {}

  static async open(path: string): Promise<NodeRecords> {
    return new NodeRecords(await openDatabase<Tables>(path, [createTables]))
  }

  async partitions(): Promise<PartitionRecord[]> {
    const rows = await this.db.selectFrom('partitions').select('record').execute()
    return rows.map(({ record }) => JSON.parse(record))
  }

  async savePartition(record: PartitionRecord): Promise<void> {
    await this.db
      .replaceInto('partitions')
      .values({ id: record.assignment.partition, record: JSON.stringify(record) })
      .execute()
  }

  async forgetPartition(id: string): Promise<void> {
    await this.db.deleteFrom('partitions').where('id', '=', id).execute()
  }

  /** Returns the build of slapstack that installed a release. */
  async releaseBuild(url: string): Promise<string | undefined> {
    const row = await this.db.selectFrom('releases').select('build').where('url', '=', url).executeTakeFirst()
    return row?.build
  }

  async saveRelease(url: string, build: string): Promise<void> {
    await this.db.replaceInto('releases').values({ url, build }).execute()
  }

  async forgetRelease(url: string): Promise<void> {
    await this.db.deleteFrom('releases').where('url', '=', url).execute()
  }

  close(): Promise<void> {
    return this.db.destroy()
  }
}
