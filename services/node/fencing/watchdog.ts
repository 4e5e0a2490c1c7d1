import { existsSync } from 'node:fs'
import { rm } from 'node:fs/promises'
import { MemberClient, parseMember } from '#client/apis/member'
import { borrow } from '#client/transport/connection'
import { type Loop, startLoop } from '#runtime/async/loop'
import { describeError } from '#runtime/errors'
import { bootTime } from '#runtime/system/clock'
import { writeAtomically } from '#runtime/system/files'
import { DAY, SECOND } from '#runtime/time'
import type { LeaseAnswer, LeaseRequest, LeaseTerms } from '#types/failover'
import { serviceStates } from '../partition/health.ts'
import type { Node, Partition } from '../partition/partition.ts'
import { endProcessesOf } from '../sandbox/users.ts'
import { endKeptProcesses } from '../supervisor/descendants.ts'
import { timeSinceChange } from '../supervisor/keeper-status.ts'
import { type Holding, Lease } from './lease.ts'
import { readDeadline, writeDeadline } from './lease-file.ts'

const EXITS_OF_A_LOSS = 4
const RECOVERED_AFTER_MS = 10 * SECOND

/**
 * Keeps the lease of an active instance. When it ends, the keepers end the services, and so does the guard: either is
 * enough, so one may be paused or killed.
 */
export class Watchdog implements Holding {
  /** The keepers read the same clock. */
  readonly now = bootTime
  private readonly lease = new Lease(this)
  private readonly id: string
  private loop: Loop | undefined
  private held: { guid: string; terms: LeaseTerms } | undefined
  private timer: NodeJS.Timeout | undefined

  constructor(
    private readonly node: Node,
    private readonly partition: Partition,
    private readonly onChange: () => void,
  ) {
    this.id = partition.subject.partition
  }

  /** Why its services may not run. */
  get obstacle(): string | undefined {
    if (!this.held || this.deadline() > this.now()) return undefined
    if (this.isDenied()) return 'It is fenced, since a standby is taking its place or has taken it.'
    return 'It starts once the master or all its standbys confirm that it is still the active instance.'
  }

  /** Returns once the keepers have a deadline to go by. The terms must be on disk. */
  async hold(guid: string, terms: LeaseTerms): Promise<void> {
    const isNew = JSON.stringify(this.held) !== JSON.stringify({ guid, terms })
    this.held = { guid, terms }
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
      async () => Math.min(DAY, await this.lease.renew(this.held?.terms ?? terms)),
    )
  }

  wake(): void {
    this.loop?.wake()
  }

  /** Ends the renewals. The deadline stays, so services can run on through a restart of the agent. */
  async letGo(): Promise<void> {
    const { loop } = this
    this.loop = undefined
    await loop?.stop()
    this.held = undefined
    clearTimeout(this.timer)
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
    return existsSync(this.denial)
  }

  setDenied(isDenied: boolean): Promise<void> {
    return isDenied ? writeAtomically(this.denial, '') : rm(this.denial, { force: true })
  }

  endProcesses(): Promise<void> {
    const { user } = this.partition.subject
    return user ? endProcessesOf(user) : endKeptProcesses(this.node.layout, this.id)
  }

  /** Trouble with its backups is no reason to give up newer data for a backup. */
  async keepsFailing(): Promise<boolean> {
    const states = await serviceStates(this.partition.subject)
    return states.some(({ service, status }) => {
      if (!status || status.exits < EXITS_OF_A_LOSS || service.name.startsWith('resilient-')) return false
      return !status.running || timeSinceChange(status) < RECOVERED_AFTER_MS
    })
  }

  async askMaster(request: LeaseRequest, timeoutMs: number): Promise<LeaseAnswer | undefined> {
    if (this.partition.isStranger) return undefined
    return inTime(timeoutMs, (signal) => this.node.master.lease(this.held?.guid ?? '', request, signal))
  }

  askStandby(url: string, request: LeaseRequest, timeoutMs: number): Promise<LeaseAnswer | undefined> {
    const credential = this.node.layout.instanceTls(this.id)
    const client = new MemberClient(parseMember(url), { ca: { file: credential.caFile }, credential })
    return borrow(client, () => inTime(timeoutMs, (signal) => client.lease(request, signal)))
  }

  private get denial(): string {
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

/** An abort does not end the wait for a connection, so the time is kept here. */
async function inTime<T>(timeoutMs: number, call: (signal: AbortSignal) => Promise<T>): Promise<T | undefined> {
  const signal = AbortSignal.timeout(Math.ceil(timeoutMs))
  const late = new Promise<undefined>((resolve) => signal.addEventListener('abort', () => resolve(undefined)))
  return Promise.race([call(signal).catch(() => undefined), late])
}
