import { join } from 'node:path'
import type { Kysely } from 'kysely'
import type { Migration } from '#runtime/storage/migrations'
import { openDatabase } from '#runtime/storage/sqlite'
import { ensureDirectory } from '#runtime/system/directories'
import type { Drill, Version } from '#types/backup'
import type { Lineage } from '#types/streaming'

export interface JobRow {
  name: string
  /** This count rises with each request, so that a request made during a run is not lost. */
  requests: number
  failures: number
  run_at: number
  error: string | null
}

export interface RunRow {
  number: number
  name: string
  ended_at: number
  outcome: 'OK' | 'FAILURE'
  note: string
}

interface Tables {
  facts: { name: string; value: string }
  jobs: JobRow
  runs: RunRow
}

export type MemberDatabase = Kysely<Tables>

/** The log that a member's database or log folder holds. */
export interface HeldLog {
  epoch: number
  lineage: Lineage
  /** The id of the database that the log belongs to. */
  system: string
  /** Whether this member has written that log itself. */
  wasActive?: boolean
  /** Whether the database was rewound, and has not yet received enough of the log to be usable. */
  isRewound?: boolean
}

/** The values in the table `facts`. Their names are stored, and each comment starts with the members that use it. */
interface Facts {
  /** Export and PBS: up to when the schedule has been followed. */
  scheduledUntil: number
  /** Export, and an import that streams: the id of the last export that was begun, and its history. */
  last: Pick<Version, 'id' | 'history'>
  /** Export and import: the complete version that lies in the backup folder. */
  held: Version
  /** Export: the start time of an export that has not ended. */
  unfinished: string
  /** Export: why the last run failed. */
  failure: string
  /** PBS and import: the version that the import has completely applied. */
  applied: Version
  /** Import: the importer's warnings about the applied version. */
  warnings: string[]
  /** All: the log that it holds, in a group that streams. */
  log: HeldLog
  /** Import: its database has nothing that is not elsewhere too, and is about to be replaced. */
  isDisposable: boolean
  /** Import: when it last had the whole log of an asynchronous group. */
  completeAt: number
  /** Export: the last switchover for which it has shut its database down. */
  closedFor: number
  /** Import and PBS: the last promotion for which the master told it to stop receiving. See `LeaseWitness`. */
  sealedFor: number
  /** Import: up to when the schedule of drills has been followed. */
  drillsScheduledUntil: number
  /** Import: its last drill. */
  drill: Drill
  /** PBS: the ids of the spans that it has taken over from other PBSes. */
  adoptedSpans: string[]
  /** PBS: when it first ran. */
  startedAt: number
  /** PBS: what is wrong with a version, by its id. */
  damage: Record<string, string>
  /** PBS: the damaged versions that their owner knows of. */
  acceptedDamage: string[]
  /** PBS: the guids of the PBSes whose history it has taken over. */
  adopted: string[]
  /** PBS: the versions up to this id came from other PBSes. */
  newestAdopted: number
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
  await schema
    .createTable('runs')
    .addColumn('number', 'integer', (column) => column.primaryKey())
    .addColumn('name', 'text', (column) => column.notNull())
    .addColumn('ended_at', 'bigint', (column) => column.notNull())
    .addColumn('outcome', 'text', (column) => column.notNull())
    .addColumn('note', 'text', (column) => column.notNull())
    .execute()
}

/** The durable state of an export, a PBS or an import, in SQLite. */
export class MemberState {
  private constructor(readonly db: MemberDatabase) {}

  static async open(directory: string): Promise<MemberState> {
    await ensureDirectory(directory)
    return new MemberState(await openDatabase<Tables>(join(directory, 'state.sqlite'), [createTables]))
  }

  async get<Name extends keyof Facts>(name: Name): Promise<Facts[Name] | undefined> {
    const row = await this.db.selectFrom('facts').select('value').where('name', '=', name).executeTakeFirst()
    return row && JSON.parse(row.value)
  }

  /** Makes all the changes or none. A fact that is given as undefined is removed. */
  set(facts: Partial<Facts>): Promise<void> {
    return this.db.transaction().execute(async (db) => {
      for (const [name, fact] of Object.entries(facts)) {
        await db.deleteFrom('facts').where('name', '=', name).execute()
        if (fact === undefined) continue
        const row = { name, value: JSON.stringify(fact) }
        await db.insertInto('facts').values(row).execute()
      }
    })
  }
}
