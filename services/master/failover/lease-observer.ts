import { SECOND } from '#runtime/time'
import type { LeaseCounters } from '../store/tables.ts'

const CLOCK_DRIFT = 0.02
/** An instance whose lease has ended gets this long to end its processes. */
const KILL_TIME_MS = SECOND

/** Returns how long after a grant the active instance is certain to have stopped, unless it got another. */
export function certainlyStoppedAfter(leaseMs: number): number {
  return leaseMs * (1 + CLOCK_DRIFT) + KILL_TIME_MS
}

/**
 * Tracks when a group's lease was last granted, by this master's own monotonic clock.
 *
 * Any master may grant a lease, and each grant raises a counter in the database. The observer dates a grant from when
 * it first sees the new count, which is never earlier than the grant itself. So neither another master nor a restarted
 * one can believe too early that a lease has ended.
 */
export class LeaseObserver {
  grantedAt: number
  servingAt: number
  beatAt: number
  private seen: LeaseCounters | undefined

  constructor(now: number) {
    this.grantedAt = now
    this.servingAt = now
    this.beatAt = now
  }

  /** Notes which counters have changed. `now` must have been read after the counters were. */
  observe(counters: LeaseCounters, now: number): void {
    if (counters.grants !== this.seen?.grants) this.grantedAt = now
    if (counters.servings !== this.seen?.servings) this.servingAt = now
    if (counters.beats !== this.seen?.beats) this.restartTimers(now)
    this.seen = counters
  }

  /** Restarts the timers of elections and operations, because this master may have missed renewals or heartbeats. */
  restartTimers(now: number): void {
    this.servingAt = now
    this.beatAt = now
  }
}
