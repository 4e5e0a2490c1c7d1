import type { LeaseAnswer, LeaseRequest, StandbyStatus } from '#types/failover'

/** What the master has last told a standby. */
export interface Told {
  epoch: number
  /** The last operation that it has given up. */
  aborted: number
}

/**
 * A standby's side of the lease. Each acknowledgement is a lease, which must have ended before this standby is
 * promoted. Times are monotonic, and a new voucher assumes that it has just given one.
 */
export class LeaseWitness {
  private leaseGivenAt: number
  private servingAt: number

  constructor(
    private readonly told: () => Told,
    /** The last operation that it was sealed for, as it is stored. */
    private sealedFor: number,
    now: number,
  ) {
    this.leaseGivenAt = now
    // Machines that start together must not hold an election because the active one is a moment late.
    this.servingAt = now
  }

  get isSealed(): boolean {
    return this.sealedFor > this.told().aborted
  }

  answer({ epoch, isServing }: LeaseRequest, now: number): LeaseAnswer {
    if (this.isSealed || epoch !== this.told().epoch) return { isGranted: false }
    this.leaseGivenAt = now
    if (isServing) this.servingAt = now
    return { isGranted: true }
  }

  /** Returns the number that must be stored before the master is answered. */
  stopImports(operation: number): number {
    this.sealedFor = Math.max(this.sealedFor, operation)
    return this.sealedFor
  }

  times(now: number): Pick<StandbyStatus, 'sinceLeaseMs' | 'sinceServingMs'> {
    return {
      sinceLeaseMs: now - this.leaseGivenAt,
      sinceServingMs: now - this.servingAt,
    }
  }
}
