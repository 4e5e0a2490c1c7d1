import { SECOND } from '#runtime/time'
import type { LeaseAnswer, LeaseRequest } from '#types/failover'

const CLOCK_DRIFT = 0.02
/** For a holder whose lease has ended to end its processes. */
const KILL_TIME_MS = SECOND

/** How long after a grant its holder is certain to have stopped. */
export function certainAfter(leaseMs: number): number {
  return leaseMs * (1 + CLOCK_DRIFT) + KILL_TIME_MS
}

/**
 * The master's side of one group's lease. Times are monotonic. It stores nothing: a new one assumes that a lease was
 * granted just now, so a restarted master promotes nobody early.
 */
export class Arbiter {
  grantedAt: number
  servingAt: number
  /** Whether the holder has said that it has stopped, for the operation that is fencing it. */
  isStopped = false
  private fencing: { operation: number; epoch: number } | undefined
  private retiredEpoch = 0

  constructor(now: number) {
    this.grantedAt = now
    this.servingAt = now
  }

  /** For a request that the stored group, read a moment ago, says is the active instance's. */
  answer({ epoch, isServing, stoppedFor }: LeaseRequest, now: number): LeaseAnswer {
    if (epoch <= this.retiredEpoch) return { isGranted: false }
    if (this.fencing?.epoch === epoch) {
      const { operation } = this.fencing
      this.isStopped ||= stoppedFor === operation
      return { isGranted: false, operation }
    }
    this.grantedAt = now
    if (isServing) this.servingAt = now
    return { isGranted: true }
  }

  /** Call it only once the candidate is sealed. Then a holder that has stopped can get no new lease anywhere. */
  fence(operation: number, epoch: number): void {
    this.fencing = { operation, epoch }
    this.isStopped = false
  }

  unfence(): void {
    this.fencing = undefined
  }

  retire(epoch: number, now: number): void {
    this.retiredEpoch = epoch
    this.servingAt = now
  }
}
