import type { LeaseAnswer, LeaseRequest, StandbyStatus } from '#types/failover'

/** What the master has last told a standby about its replica group. */
export interface WitnessSettings {
  epoch: number
  /** The number of the last operation that the master has ended. */
  aborted: number
}

/**
 * A standby's side of the active instance's lease.
 *
 * While the master does not answer, the active instance may go on running only if every standby grants its lease
 * requests. So that this never leads to two writers, a witness promises three things:
 * - It grants requests only for the epoch that the master last told it of.
 * - Once the master has told it to stop imports for a promotion, it grants none, unless the master gives that operation
 *   up. The operation's number is stored before the master is answered, so this outlasts a crash.
 * - It never reports its last grant as older than it is. A restart forgets that time, so a new witness assumes that it
 *   has just made a grant.
 *
 * The master promotes this standby only when the lease from that last grant has ended, unless it has other proof that
 * the active instance has stopped. All times are monotonic.
 */
export class LeaseWitness {
  private leaseGivenAt: number
  private servingAt: number

  constructor(
    private readonly settings: () => WitnessSettings,
    /** The number of the last operation for which imports were stopped, as it was stored. */
    private stoppedFor: number,
    now: number,
  ) {
    this.leaseGivenAt = now
    // Machines that start together must not hold an election because the active one is a moment late.
    this.servingAt = now
  }

  get hasStoppedImports(): boolean {
    return this.stoppedFor > this.settings().aborted
  }

  /** The operation for which imports are stopped now, or 0. */
  get stoppedOperation(): number {
    return this.hasStoppedImports ? this.stoppedFor : 0
  }

  answer({ epoch, isServing }: LeaseRequest, now: number): LeaseAnswer {
    if (this.hasStoppedImports || epoch !== this.settings().epoch) return { isGranted: false }
    this.leaseGivenAt = now
    if (isServing) this.servingAt = now
    return { isGranted: true }
  }

  /**
   * Stops imports and grants for an operation. Returns the number that must be stored before the master is answered.
   */
  stopImports(operation: number): number {
    this.stoppedFor = Math.max(this.stoppedFor, operation)
    return this.stoppedFor
  }

  times(now: number): Pick<StandbyStatus, 'sinceLeaseMs' | 'sinceServingMs'> {
    return {
      sinceLeaseMs: now - this.leaseGivenAt,
      sinceServingMs: now - this.servingAt,
    }
  }
}
