import { SECOND } from '#runtime/time'
import type { LeaseAnswer, LeaseRequest, LeaseTerms } from '#types/failover'

const RENEWALS_PER_LEASE = 5
const RETRY_MS = 250
const USUAL_PATIENCE_MS = 2 * SECOND

/** All that the holder of a lease can see and do. Times are of a clock that never jumps, and counts a suspension. */
export interface Holding {
  now(): number
  /** The services run only before this time. */
  deadline(): number
  setDeadline(time: number): void
  /** Once the master has refused, only the master can allow it again. This outlasts a reboot. */
  isDenied(): boolean
  setDenied(isDenied: boolean): Promise<void>
  endProcesses(): Promise<void>
  keepsFailing(): Promise<boolean>
  /** Each resolves to undefined if there is no answer in time. */
  askMaster(request: LeaseRequest, timeoutMs: number): Promise<LeaseAnswer | undefined>
  askStandby(url: string, request: LeaseRequest, timeoutMs: number): Promise<LeaseAnswer | undefined>
}

/** The active instance's side of its lease. A lease counts from before it was asked for, so no delay lengthens it. */
export class Lease {
  private stoppedFor: number | undefined

  constructor(private readonly holding: Holding) {}

  /** `terms` must be on disk. Returns the pause before the next call, which without a lease can be endless. */
  async renew(terms: LeaseTerms): Promise<number> {
    const { holding } = this
    if (terms.isFrozen) return this.stop(undefined).then(() => Number.POSITIVE_INFINITY)
    const leaseMs = terms.leaseMs ?? Number.POSITIVE_INFINITY
    const patienceMs = terms.leaseMs ? leaseMs / RENEWALS_PER_LEASE : USUAL_PATIENCE_MS
    const start = holding.now()
    // The master takes this request as proof that the terms are in force.
    if (holding.deadline() > start + leaseMs) holding.setDeadline(start + leaseMs)
    const wasHeld = holding.deadline() > start
    const isServing = wasHeld && !(await holding.keepsFailing())
    const request = { epoch: terms.epoch, serial: terms.serial, isServing, stoppedFor: this.stoppedFor }

    let answer = await holding.askMaster(request, patienceMs)
    const isLeftToStandbys = !answer || answer.isUnsure
    const isVouched = isLeftToStandbys && (await this.askStandbys(terms, request, { leaseMs, patienceMs }))
    // A restored master takes their word, but only one that is newer than itself.
    if (answer && isVouched) answer = await holding.askMaster({ ...request, isVouched }, patienceMs)
    if (answer?.isGranted) {
      await holding.setDenied(false)
      this.stoppedFor = undefined
      holding.setDeadline(start + leaseMs)
      // The master should soon hear that it serves again.
      return wasHeld ? leaseMs / RENEWALS_PER_LEASE : RETRY_MS
    }
    if (answer && !answer.isUnsure) {
      const isNews = this.stoppedFor !== answer.operation
      await this.stop(answer.operation)
      return isNews ? 0 : RETRY_MS
    }
    return holding.deadline() > holding.now() ? Math.max(0, start + patienceMs - holding.now()) : RETRY_MS
  }

  private async stop(operation: number | undefined): Promise<void> {
    this.holding.setDeadline(0)
    const wasDenied = this.holding.isDenied()
    if (!wasDenied || this.stoppedFor !== operation) await this.holding.endProcesses()
    await this.holding.setDenied(true)
    this.stoppedFor = operation
  }

  /** It needs them all, since any one of them could be promoted. A restored master may not have named them all. */
  private async askStandbys(
    { standbys, isUnsure }: LeaseTerms,
    request: LeaseRequest,
    { leaseMs, patienceMs }: { leaseMs: number; patienceMs: number },
  ): Promise<boolean> {
    if (isUnsure || this.holding.isDenied()) return false
    const start = this.holding.now()
    const answers = await Promise.all(standbys.map((url) => this.holding.askStandby(url, request, patienceMs)))
    const isVouched = answers.every((answer) => answer?.isGranted)
    if (isVouched) this.holding.setDeadline(start + leaseMs)
    return isVouched
  }
}
