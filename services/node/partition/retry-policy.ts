import { describeError } from '#runtime/errors'
import { backoff, MINUTE, SECOND } from '#runtime/time'
import type { HealthFailure } from './health.ts'
import type { ObservedStatus } from './reporter.ts'

/** A healthy instance is checked this often. */
export const CHECK_PERIOD_MS = MINUTE
/** An unhealthy instance is checked at least this often. */
export const RECHECK_LIMIT_MS = 10 * SECOND
/** A changed instance gets this long to become healthy before its failure is reported as an error. */
const START_GRACE_MS = 15 * SECOND
/** In the first part of that grace period, the owner is not even told what the instance waits for. */
const QUIET_MS = 3 * SECOND

/** How one pass of a worker ended. */
export interface PassResult {
  /** The report is undefined if there is nothing to tell the master yet. */
  report?: ObservedStatus
  /** The time until the next pass. */
  pauseMs: number
}

/** Decides whether a failure is reported as an error yet, and how soon the worker tries again. */
export class RetryPolicy {
  private failures = 0
  private changedAt = performance.now()

  restartGracePeriod(): void {
    this.changedAt = performance.now()
  }

  resetBackoff(): void {
    this.failures = 0
  }

  afterError(error: unknown): PassResult {
    this.failures += 1
    const pauseMs = backoff(this.failures, SECOND, CHECK_PERIOD_MS)
    return { report: { status: 'error', message: describeError(error) }, pauseMs }
  }

  afterFailedCheck({ message, isCertain }: HealthFailure): PassResult {
    const waitedMs = performance.now() - this.changedAt
    if (!isCertain && waitedMs < START_GRACE_MS) {
      const pauseMs = Math.min(SECOND, 60 + waitedMs / 3)
      return waitedMs < QUIET_MS ? { pauseMs } : { report: { status: 'pending', message, isStarting: true }, pauseMs }
    }
    this.failures += 1
    return { report: { status: 'error', message }, pauseMs: backoff(this.failures, SECOND / 2, RECHECK_LIMIT_MS) }
  }
}
