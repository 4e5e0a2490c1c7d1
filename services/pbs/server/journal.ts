import { appendFile } from 'node:fs/promises'
import { describeError } from '#runtime/errors'
import type { Logger } from '#runtime/log'
import { rotateAbove } from '#runtime/system/log-files'
import type { MemberDatabase, RunRow } from '../member/state.ts'

const LOG_LIMIT_BYTES = 1024 * 1024
const RUNS_KEPT = 200

/** Records what the PBS has done: in equeue.log for people, and in the database for the feeds. */
export class JobJournal {
  constructor(
    private readonly db: MemberDatabase,
    private readonly logFile: string,
    private readonly log: Logger,
  ) {}

  /** Never throws, so that a full disk does not stop the work that frees space. */
  async add(name: string, outcome: RunRow['outcome'], note: string): Promise<void> {
    const line = `${new Date().toISOString()} - ${outcome === 'OK' ? 'INFO' : 'ERROR'} - ${name}: ${note}`
    try {
      await this.append(line.replace(/\p{Cc}/gu, ' '))
      await this.store({ name, outcome, note, ended_at: Date.now() })
    } catch (error) {
      this.log.warn(`Could not record "${line}": ${describeError(error)}`)
    }
  }

  /** Returns the recorded runs, newest first. */
  runs(): Promise<RunRow[]> {
    return this.db.selectFrom('runs').selectAll().orderBy('number', 'desc').execute()
  }

  private async append(line: string): Promise<void> {
    rotateAbove(this.logFile, LOG_LIMIT_BYTES)
    await appendFile(this.logFile, `${line}\n`)
  }

  private store(run: Omit<RunRow, 'number'>): Promise<void> {
    return this.db.transaction().execute(async (db) => {
      const last = await db.selectFrom('runs').select('number').orderBy('number', 'desc').limit(1).executeTakeFirst()
      const row = { number: (last?.number ?? 0) + 1, ...run }
      await db.insertInto('runs').values(row).execute()
      const lastForgotten = row.number - RUNS_KEPT
      await db.deleteFrom('runs').where('number', '<=', lastForgotten).execute()
    })
  }
}
