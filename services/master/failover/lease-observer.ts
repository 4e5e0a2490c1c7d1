import { SECOND } from '#runtime/time'
import type { LeaseCounters } from '../store/tables.ts'

const CLOCK_DRIFT = 0.02
/** For a holder whose lease has ended to end its processes. */
const KILL_TIME_MS = SECOND

/** How long after a grant its holder is certain to have stopped. */
export function certainlyStoppedAfter(leaseMs: number): number {
  return leaseMs * (1 + CLOCK_DRIFT) + KILL_TIME_MS
}

/**
 * What one master knows of a group's times, by its own monotonic clock. It dates each count from when it first saw it,
 * which is never too early. So neither a replica nor a restarted master promotes anybody early.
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

  /** `now` must be from after the counts were read. */
  observe(pulse: LeaseCounters, now: number): void {
    if (pulse.grants !== this.seen?.grants) this.grantedAt = now
    if (pulse.servings !== this.seen?.servings) this.servingAt = now
    if (pulse.beats !== this.seen?.beats) this.restartTimers(now)
    this.seen = pulse
  }

  /** The silence so far is not to be held against anybody. */
  restartTimers(now: number): void {
    this.servingAt = now
    this.beatAt = now
  }
}
