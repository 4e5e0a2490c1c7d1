import { appendFile, rename, stat } from 'node:fs/promises'
import { describeError } from '#runtime/errors'
import { unlessMissing } from '#runtime/files'
import type { Logger } from '#runtime/log'
import { type Loop, startLoop } from '#runtime/loop'
import { backoff, HOUR, MINUTE } from '#runtime/time'
import type { Database, JobRow } from './state.ts'

/** Returns a sentence for the log, or undefined if it found nothing to do. */
export type Handler = (signal: AbortSignal) => Promise<string | undefined>

const FIRST_RETRY_MS = 250
const LONGEST_RETRY_MS = 5 * MINUTE
const LOG_LIMIT_BYTES = 1024 * 1024

/** A durable queue. Requests for the same job merge, one job runs at a time, and a failed one is retried for ever. */
export class Equeue<Name extends string> {
  private readonly loop: Loop

  constructor(
    private readonly db: Database,
    private readonly handlers: Record<Name, Handler>,
    private readonly logFile: string,
    private readonly log: Logger,
  ) {
    this.loop = startLoop({ task: 'run the queue', log }, (signal) => this.runNext(signal))
  }

  /** A request that brings news starts afresh. A routine one leaves a failing job to its delay. */
  async request(name: Name, kind: 'news' | 'routine'): Promise<void> {
    const fresh = { failures: 0, run_at: Date.now(), error: null }
    await this.db
      .insertInto('jobs')
      .values({ name, requests: 1, ...fresh })
      .onConflict((conflict) =>
        conflict.column('name').doUpdateSet((row) => ({
          requests: row('jobs.requests', '+', 1),
          ...(kind === 'news' && fresh),
        })),
      )
      .execute()
    this.loop.wake()
  }

  jobs(): Promise<JobRow[]> {
    return this.db.selectFrom('jobs').selectAll().orderBy('run_at').execute()
  }

  stop(): Promise<void> {
    return this.loop.stop()
  }

  private async runNext(signal: AbortSignal): Promise<number> {
    const [job] = await this.jobs()
    if (!job) return HOUR
    const wait = job.run_at - Date.now()
    // A longer wait than any retry's means that the clock went back.
    if (wait > 0 && wait <= LONGEST_RETRY_MS) return wait

    try {
      const done = await this.handlers[job.name as Name](signal)
      if (done) await this.write('INFO', `${job.name}: ${done}`)
      await this.db.deleteFrom('jobs').where('name', '=', job.name).where('requests', '=', job.requests).execute()
      await this.reschedule(job, { failures: 0, run_at: Date.now(), error: null })
    } catch (failure) {
      signal.throwIfAborted()
      const error = describeError(failure)
      const failures = job.failures + 1
      if (error !== job.error) await this.write('ERROR', `${job.name} failed, and will be retried: ${error}`)
      await this.reschedule(job, {
        failures,
        error,
        run_at: Date.now() + backoff(failures, FIRST_RETRY_MS, LONGEST_RETRY_MS),
      })
    }
    return 0
  }

  /** News that came during the run has set a time of its own, which stays. */
  private async reschedule({ name, run_at }: JobRow, fields: Partial<JobRow>): Promise<void> {
    await this.db.updateTable('jobs').set(fields).where('name', '=', name).where('run_at', '=', run_at).execute()
  }

  private async write(level: string, message: string): Promise<void> {
    try {
      const size = (await unlessMissing(stat(this.logFile)))?.size ?? 0
      if (size > LOG_LIMIT_BYTES) await rename(this.logFile, `${this.logFile}.1`)
      await appendFile(this.logFile, `${new Date().toISOString()} - ${level} - ${message.replaceAll('\n', ' ')}\n`)
    } catch (error) {
      this.log.warn(`Could not write ${this.logFile}: ${describeError(error)}`)
    }
  }
}
