import { type Loop, startLoop } from '#runtime/async/loop'
import { describeError } from '#runtime/errors'
import type { Logger } from '#runtime/log'
import { backoff, HOUR, MINUTE, SECOND } from '#runtime/time'
import type { JobRow, MemberDatabase } from '../member/state.ts'
import type { JobJournal } from './journal.ts'

export interface JobResult {
  /** A sentence for the journal, if the job did anything. */
  done?: string
  /** Sends the job to the back of the queue, to go on later. */
  isUnfinished?: boolean
}

/** An urgent request makes a job due now, and clears its failures. A routine one leaves a failing job to its delay. */
export type JobRequestKind = 'urgent' | 'routine'

export type JobHandler = (signal: AbortSignal) => Promise<JobResult>

export interface EqueueOptions {
  db: MemberDatabase
  journal: JobJournal
  log: Logger
  timeLimitMs(): number
  /** These jobs run beside the others, which never wait for them. */
  background?: readonly string[]
}

const FIRST_RETRY_MS = 250
const MAX_RETRY_MS = 5 * MINUTE

/**
 * A durable job queue, named after SlapOS's equeue. Requests for the same job merge, and a failed job is retried for
 * ever. One job runs at a time, and one more in the background.
 */
export class Equeue<Name extends string> {
  /** Since when each job has been running, by its name. */
  readonly running = new Map<string, number>()
  private readonly db: MemberDatabase
  private readonly loops: Loop[]

  constructor(
    private readonly handlers: Record<Name, JobHandler>,
    private readonly options: EqueueOptions,
  ) {
    this.db = options.db
    this.loops = [false, true].map((inBackground) =>
      startLoop({ task: 'run the queue', log: options.log, maxRetryMs: MINUTE }, (signal) =>
        this.runNext(inBackground, signal),
      ),
    )
  }

  async request(name: Name, kind: JobRequestKind): Promise<void> {
    const fresh = { failures: 0, run_at: Date.now(), error: null }
    await this.db
      .insertInto('jobs')
      .values({ name, requests: 1, ...fresh })
      .onConflict((conflict) =>
        conflict.column('name').doUpdateSet((row) => ({
          requests: row('jobs.requests', '+', 1),
          ...(kind === 'urgent' && fresh),
        })),
      )
      .execute()
    for (const loop of this.loops) loop.wake()
  }

  jobs(): Promise<JobRow[]> {
    return this.db.selectFrom('jobs').selectAll().orderBy('run_at').execute()
  }

  /**
   * Returns the jobs whose last run failed, except those whose retry has run for a while and so is probably working.
   */
  async failing(): Promise<JobRow[]> {
    const now = performance.now()
    const hasRunForAWhile = (name: string): boolean => now - (this.running.get(name) ?? now) > 2 * SECOND
    return (await this.jobs()).filter(({ name, error }) => error && !hasRunForAWhile(name))
  }

  async stop(): Promise<void> {
    await Promise.all(this.loops.map((loop) => loop.stop()))
  }

  private async runNext(inBackground: boolean, signal: AbortSignal): Promise<number> {
    const { background = [] } = this.options
    const jobs = (await this.jobs()).filter(({ name }) => background.includes(name) === inBackground)
    // A longer wait than any retry's means that the clock went back.
    const job = jobs.find(({ run_at }) => run_at - Date.now() > MAX_RETRY_MS) ?? jobs[0]
    if (!job) return HOUR
    const wait = job.run_at - Date.now()
    if (wait > 0 && wait <= MAX_RETRY_MS) return wait

    try {
      await this.recordSuccess(job, await this.runWithTimeLimit(job.name as Name, signal))
    } catch (failure) {
      signal.throwIfAborted()
      const error = describeError(failure)
      const failures = job.failures + 1
      if (error !== job.error)
        await this.options.journal.add(job.name, 'FAILURE', `failed, and will be retried: ${error}`)
      const delay = backoff(failures, FIRST_RETRY_MS, MAX_RETRY_MS)
      await this.reschedule(job, { failures, error, run_at: Date.now() + delay })
    }
    return 0
  }

  private async runWithTimeLimit(name: Name, stopping: AbortSignal): Promise<JobResult> {
    const limitMs = this.options.timeLimitMs()
    const run = new AbortController()
    const interrupt = (): void => run.abort()
    const timer = setTimeout(interrupt, limitMs)
    stopping.addEventListener('abort', interrupt)
    this.running.set(name, performance.now())
    try {
      stopping.throwIfAborted()
      return await this.handlers[name](run.signal)
    } catch (error) {
      throw run.signal.aborted ? new Error(`It did not end within ${limitMs / SECOND} s.`) : error
    } finally {
      this.running.delete(name)
      clearTimeout(timer)
      stopping.removeEventListener('abort', interrupt)
    }
  }

  private async recordSuccess(job: JobRow, { done, isUnfinished }: JobResult): Promise<void> {
    if (done) await this.options.journal.add(job.name, 'OK', done)
    if (isUnfinished) return this.reschedule(job, { run_at: Date.now(), error: null })
    await this.db.deleteFrom('jobs').where('name', '=', job.name).where('requests', '=', job.requests).execute()
    await this.reschedule(job, { failures: 0, run_at: Date.now(), error: null })
  }

  /** An urgent request that came during the run has set a time of its own, which stays. */
  private async reschedule({ name, run_at }: JobRow, fields: Partial<JobRow>): Promise<void> {
    await this.db.updateTable('jobs').set(fields).where('name', '=', name).where('run_at', '=', run_at).execute()
  }
}
