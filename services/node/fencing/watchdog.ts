import { existsSync } from 'node:fs'
import { rm } from 'node:fs/promises'
import type { AgentClient } from '#client/apis/agent'
import { MemberClient, parseMember } from '#client/apis/member'
import { withClient } from '#client/transport/connection'
import { type Loop, startLoop } from '#runtime/async/loop'
import { describeError } from '#runtime/errors'
import type { Logger } from '#runtime/log'
import { writeAtomically } from '#runtime/system/atomic-write'
import { msSinceBoot } from '#runtime/system/clock'
import { DAY, SECOND } from '#runtime/time'
import type { LeaseAnswer, LeaseRequest, LeaseTerms } from '#types/failover'
import type { Sandbox } from '../sandbox/sandbox.ts'
import type { NodeLayout } from '../state/layout.ts'
import { timeSinceChange } from '../supervisor/keeper-status.ts'
import type { SupervisedPartition } from '../supervisor/service-states.ts'
import { serviceStates } from '../supervisor/service-states.ts'
import { isAuxiliaryService } from './auxiliary.ts'
import { Lease, type LeaseHolder } from './lease.ts'
import { readDeadline, removeDeadline, writeDeadline } from './lease-file.ts'

const EXITS_BEFORE_FAILOVER = 4
const RECOVERED_AFTER_MS = 10 * SECOND

interface WatchdogContext {
  layout: NodeLayout
  master: AgentClient
  log: Logger
}

/** What a watchdog needs of the partition whose instance holds the lease. */
interface FencedPartition {
  readonly supervised: SupervisedPartition
  readonly sandbox: Sandbox | undefined
  readonly isUnknownToMaster: boolean
  /** Writes a line into the partition's log. */
  note(text: string): void
}

/**
 * Renews the lease of an active instance, and fences the instance when the lease ends.
 *
 * `Lease` decides how long the services may run. The watchdog writes each new deadline into the partition's lease file,
 * and two parties then enforce it independently. The keeper of each service (supervisor/keeper.py) reads the file,
 * starts nothing without a lease, and kills its service at the deadline. The watchdog has a timer for the same
 * deadline, and then kills all the partition's processes. Either is enough, so the agent or a keeper may be paused or
 * killed. Both read the time since the boot, which nobody can set and which goes on during a suspension.
 */
export class Watchdog implements LeaseHolder {
  readonly now = msSinceBoot
  private readonly lease = new Lease(this)
  private readonly id: string
  private loop: Loop | undefined
  private current: { guid: string; terms: LeaseTerms } | undefined
  private timer: NodeJS.Timeout | undefined

  constructor(
    private readonly node: WatchdogContext,
    private readonly partition: FencedPartition,
    private readonly onChange: () => void,
  ) {
    this.id = partition.supervised.partition
  }

  /** Returns why the services may not run, or undefined if they may. */
  get whyFenced(): string | undefined {
    if (!this.current || this.deadline() > this.now()) return undefined
    if (this.isDenied()) return 'It is fenced, since a standby is taking its place or has taken it.'
    return 'It starts once the master or all its standbys confirm that it is still the active instance.'
  }

  /** Returns once the keepers have a deadline to go by. The caller must have saved the terms to disk. */
  async startRenewing(guid: string, terms: LeaseTerms): Promise<void> {
    const isNew = JSON.stringify(this.current) !== JSON.stringify({ guid, terms })
    this.current = { guid, terms }
    // A standby that has just been promoted keeps running, if the master answers at once.
    if (terms.isFrozen || readDeadline(this.node.layout, this.id) === undefined) {
      await this.lease.renew(terms)
      this.setDeadline(this.deadline())
    }
    if (isNew) this.wake()
    if (this.loop) return
    this.watchDeadline()
    this.loop = startLoop(
      { task: `renew the lease of ${guid}`, log: this.node.log, maxRetryMs: SECOND / 4 },
      async () => Math.min(DAY, await this.lease.renew(this.current?.terms ?? terms)),
    )
  }

  wake(): void {
    this.loop?.wake()
  }

  /** Ends the renewals. The deadline stays, so services can run on through a restart of the agent. */
  async stopRenewing(): Promise<void> {
    const { loop } = this
    this.loop = undefined
    await loop?.stop()
    this.current = undefined
    clearTimeout(this.timer)
  }

  /** Returns whether the keepers go by a lease, which they do from an instance's first day as the active one. */
  get isEnforced(): boolean {
    return readDeadline(this.node.layout, this.id) !== undefined
  }

  /** Ends the lease of an instance that has been deposed, and all its processes. */
  async revoke(): Promise<void> {
    await this.stopRenewing()
    writeDeadline(this.node.layout, this.id, 0)
    await this.endProcesses()
  }

  /** Lets the services run with no lease. They must be those of a standby by now. */
  async release(): Promise<void> {
    await this.setDenied(false)
    removeDeadline(this.node.layout, this.id)
  }

  deadline(): number {
    return readDeadline(this.node.layout, this.id) ?? 0
  }

  setDeadline(time: number): void {
    const wasHeld = this.deadline() > this.now()
    writeDeadline(this.node.layout, this.id, time)
    this.watchDeadline()
    if (wasHeld !== time > this.now()) this.onChange()
  }

  isDenied(): boolean {
    return existsSync(this.denialFile)
  }

  setDenied(isDenied: boolean): Promise<void> {
    return isDenied ? writeAtomically(this.denialFile, '') : rm(this.denialFile, { force: true })
  }

  async endProcesses(): Promise<void> {
    await this.partition.sandbox?.killAll()
  }

  /**
   * Auxiliary services do not count. Trouble with its backups, say, is no reason to give up an instance's newer data.
   */
  async keepsFailing(): Promise<boolean> {
    const states = await serviceStates(this.partition.supervised)
    return states.some(({ service, status }) => {
      if (!status || status.exits < EXITS_BEFORE_FAILOVER || isAuxiliaryService(service)) return false
      return !status.running || timeSinceChange(status) < RECOVERED_AFTER_MS
    })
  }

  async askMaster(request: LeaseRequest, timeoutMs: number): Promise<LeaseAnswer | undefined> {
    if (this.partition.isUnknownToMaster) return undefined
    return answerWithin(timeoutMs, (signal) => this.node.master.lease(this.current?.guid ?? '', request, signal))
  }

  askStandby(url: string, request: LeaseRequest, timeoutMs: number): Promise<LeaseAnswer | undefined> {
    const credential = this.node.layout.instanceTls(this.id)
    const client = new MemberClient(parseMember(url), { ca: { file: credential.caFile }, credential })
    return withClient(client, () => answerWithin(timeoutMs, (signal) => client.lease(request, signal)))
  }

  private get denialFile(): string {
    return this.node.layout.path('supervisor', 'kept', `${this.id}.denied`)
  }

  private watchDeadline(): void {
    clearTimeout(this.timer)
    const deadline = this.deadline()
    if (deadline === 0 || deadline === Number.POSITIVE_INFINITY) return
    this.timer = setTimeout(() => {
      if (this.deadline() > this.now()) return this.watchDeadline()
      this.partition.note('Its lease has ended, so its services are stopped.')
      this.endProcesses().then(this.onChange, (error) => this.node.log.error(describeError(error)))
    }, deadline - this.now())
  }
}

/** Returns undefined if the call fails or is late. An abort does not end the wait for a connection, hence the race. */
async function answerWithin<T>(timeoutMs: number, call: (signal: AbortSignal) => Promise<T>): Promise<T | undefined> {
  const signal = AbortSignal.timeout(Math.ceil(timeoutMs))
  const late = new Promise<undefined>((resolve) => signal.addEventListener('abort', () => resolve(undefined)))
  return Promise.race([call(signal).catch(() => undefined), late])
}
