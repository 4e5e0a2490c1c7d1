import { SECOND } from '#runtime/time'
import type { LeaseAnswer, LeaseRequest, LeaseTerms } from '#types/failover'

const RENEWALS_PER_LEASE = 5
const RETRY_MS = 250
const DEFAULT_TIMEOUT_MS = 2 * SECOND

/** All that the holder of a lease can see and do. Its clock never jumps, and goes on while the machine is suspended. */
export interface LeaseHolder {
  now(): number
  /** Returns the time at which the services must stop. */
  deadline(): number
  setDeadline(time: number): void
  /** Once the master has refused the lease, only the master can grant it again. The denial outlasts a reboot. */
  isDenied(): boolean
  setDenied(isDenied: boolean): Promise<void>
  endProcesses(): Promise<void>
  /** Returns whether the services fail so often that a standby should take over. */
  keepsFailing(): Promise<boolean>
  /** Both questions resolve to undefined if there is no answer in time. */
  askMaster(request: LeaseRequest, timeoutMs: number): Promise<LeaseAnswer | undefined>
  askStandby(url: string, request: LeaseRequest, timeoutMs: number): Promise<LeaseAnswer | undefined>
}

/**
 * The active instance's side of its lease.
 *
 * Only one member of a replica group may accept writes, so the active instance needs permission to run: its lease. The
 * master grants it. If the master does not answer, or was restored and is unsure, all the standbys together can grant
 * it. A standby is promoted only once the lease must have ended, the active instance has confirmed that it has stopped,
 * or an operator has said that its machine is off.
 *
 * The lease counts from before it was asked for, so a delay can only shorten it. When the master refuses, the holder
 * sets its deadline to zero and ends all its processes, and only then names the refusing operation in `stoppedFor`. The
 * master takes that as proof. This class only decides; `Watchdog` enforces the deadline.
 */
export class Lease {
  /** The master's operation for which all processes have been ended. */
  private stoppedFor: number | undefined

  constructor(private readonly holder: LeaseHolder) {}

  /**
   * Asks for the lease once, and returns the pause before the next call. The pause is infinite if the terms need no
   * renewals. The caller must have saved `terms` to disk.
   */
  async renew(terms: LeaseTerms): Promise<number> {
    const { holder } = this
    if (terms.isFrozen) return this.stop(undefined).then(() => Number.POSITIVE_INFINITY)
    const leaseMs = terms.leaseMs ?? Number.POSITIVE_INFINITY
    const timeoutMs = terms.leaseMs ? leaseMs / RENEWALS_PER_LEASE : DEFAULT_TIMEOUT_MS
    const start = holder.now()
    // The master takes this request as proof that the terms are in force, so a longer deadline is cut short first.
    if (holder.deadline() > start + leaseMs) holder.setDeadline(start + leaseMs)
    const wasHeld = holder.deadline() > start
    const isServing = wasHeld && !(await holder.keepsFailing())
    const request = { epoch: terms.epoch, serial: terms.serial, isServing, stoppedFor: this.stoppedFor }

    let answer = await holder.askMaster(request, timeoutMs)
    const isLeftToStandbys = !answer || answer.isUnsure
    const isConfirmed = isLeftToStandbys && (await this.askStandbys(terms, request, { leaseMs, timeoutMs }))
    // A restored master accepts the standbys' confirmation, but only one that was given after the master started.
    if (answer && isConfirmed) answer = await holder.askMaster({ ...request, isVouched: isConfirmed }, timeoutMs)
    if (answer?.isGranted) {
      await holder.setDenied(false)
      this.stoppedFor = undefined
      holder.setDeadline(start + leaseMs)
      // After a lapse, the master should soon hear that the instance serves again.
      return wasHeld ? leaseMs / RENEWALS_PER_LEASE : RETRY_MS
    }
    if (answer && !answer.isUnsure) {
      const isNews = this.stoppedFor !== answer.operation
      await this.stop(answer.operation)
      return isNews ? 0 : RETRY_MS
    }
    return holder.deadline() > holder.now() ? Math.max(0, start + timeoutMs - holder.now()) : RETRY_MS
  }

  private async stop(operation: number | undefined): Promise<void> {
    this.holder.setDeadline(0)
    const wasDenied = this.holder.isDenied()
    if (!wasDenied || this.stoppedFor !== operation) await this.holder.endProcesses()
    await this.holder.setDenied(true)
    this.stoppedFor = operation
  }

  /**
   * Every standby must confirm, because any of them could be promoted. The terms of a restored master may not name them
   * all, so the standbys are not asked under such terms.
   */
  private async askStandbys(
    { standbys, isUnsure }: LeaseTerms,
    request: LeaseRequest,
    { leaseMs, timeoutMs }: { leaseMs: number; timeoutMs: number },
  ): Promise<boolean> {
    if (isUnsure || this.holder.isDenied()) return false
    const start = this.holder.now()
    const answers = await Promise.all(standbys.map((url) => this.holder.askStandby(url, request, timeoutMs)))
    const isConfirmed = answers.every((answer) => answer?.isGranted)
    if (isConfirmed) this.holder.setDeadline(start + leaseMs)
    return isConfirmed
  }
}
