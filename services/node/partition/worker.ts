import { type Loop, startLoop } from '#runtime/async/loop'
import { describeError } from '#runtime/errors'
import { sha256 } from '#runtime/secrets'
import { backoff, DAY, formatDate, HOUR, MINUTE, SECOND } from '#runtime/time'
import type { Assignment } from '#types/computer'
import type { InstanceReport } from '#types/instance'
import type { Status } from '#types/service'
import { Watchdog } from '../fencing/watchdog.ts'
import { describeExit, type Failure, findFailure, serviceStates } from './health.ts'
import type { Node, Partition } from './partition.ts'

/** How long a changed instance gets to meet its promises before that is reported as an error. */
const START_GRACE_MS = 15 * SECOND
/** How long it may take before its owner is told what it waits for. */
const QUIET_MS = 3 * SECOND
const QUICK_CHECK_MS = 0.5 * SECOND
const CHECK_PERIOD_MS = MINUTE
const RECHECK_LIMIT_MS = 10 * SECOND
const MAX_MESSAGE_LENGTH = 10_000

interface Finding {
  /** Undefined where there is nothing to tell yet. */
  report?: Pick<InstanceReport, 'status' | 'message'> & { isStarting?: boolean }
  pause: number
}

/** Brings one partition to its assignment and keeps it there. Each partition has its own, so none delays another. */
export class Worker {
  private readonly loop: Loop
  private readonly guard: Watchdog
  private wasHidden = false
  private failures = 0
  private changedAt = performance.now()
  private lastExit: number
  private lastNote = ''
  private sent: { assignment: Assignment; status: Status; digest: string } | undefined
  /** Promises are cut short by any new order. A profile only by a stop, since its commands may not bear it. */
  private checking = new AbortController()
  private deploying = new AbortController()
  private overtaken = new AbortController()

  constructor(
    private readonly node: Node,
    readonly partition: Partition,
    private wanted: Assignment,
  ) {
    this.lastExit = partition.deployment?.at ?? 0
    this.guard = new Watchdog(node, partition, () => this.restartGrace())
    const task = `report on ${wanted.partition}`
    this.loop = startLoop({ task, log: node.log, maxRetryMs: RECHECK_LIMIT_MS }, () => this.converge())
  }

  /** What it last told the master. Undefined once its instance is to be wiped. */
  get status(): Status | undefined {
    if (this.wanted.state === 'destroyed') return undefined
    return this.sent?.assignment === this.wanted ? this.sent.status : 'pending'
  }

  get assignment(): Assignment {
    return this.wanted
  }

  assign(assignment: Assignment): void {
    if (assignment.state !== 'started' && assignment.state !== this.wanted.state) this.deploying.abort()
    if (assignment.state !== this.wanted.state) this.checking.abort()
    this.overtaken.abort()
    this.wanted = assignment
    this.guard.wake()
    this.restartGrace()
  }

  wake(): void {
    this.loop.wake()
  }

  /** The master may be a restored one, which learns from this who is active. */
  renewLease(): void {
    this.guard.wake()
  }

  async stop(): Promise<void> {
    const stopped = this.loop.stop()
    this.deploying.abort()
    this.checking.abort()
    await stopped
    await this.guard.letGo()
  }

  private restartGrace(): void {
    this.changedAt = performance.now()
    this.failures = 0
    this.wake()
  }

  /** Returns the pause before the next look. */
  private async converge(): Promise<number> {
    const assignment = this.wanted
    this.checking = new AbortController()
    this.deploying = new AbortController()
    this.overtaken = new AbortController()
    let finding: Finding
    try {
      finding = await (assignment.state === 'destroyed' ? this.destroy(assignment) : this.run(assignment))
    } catch (error) {
      this.failures += 1
      const pause = backoff(this.failures, SECOND, CHECK_PERIOD_MS)
      finding = { report: { status: 'error', message: describeError(error) }, pause }
    }
    if (this.checking.signal.aborted) return 0
    if (finding.report && !this.partition.isStranger) await this.report(assignment, finding.report)
    return finding.pause
  }

  private async destroy(assignment: Assignment): Promise<Finding> {
    await this.guard.letGo()
    const leftMs = await this.partition.destroy(assignment)
    if (leftMs) {
      const message = `It is stopped, and its retention_delay keeps its data until ${formatDate(Date.now() + leftMs)}.`
      return { report: { status: 'pending', message }, pause: Math.min(HOUR, leftMs) }
    }
    await this.node.master.reportDestroyed(assignment.guid)
    return { pause: DAY }
  }

  private async run(assignment: Assignment): Promise<Finding> {
    const { partition } = this
    const running = assignment.state === 'started'
    await partition.claim(assignment)
    if (running && assignment.terms) await this.guard.hold(assignment.guid, assignment.terms)
    await (running ? this.bangOnExit(assignment) : this.stopAll())
    const before = partition.deployment
    // A run that is merely due needs the master, and must not keep the services waiting after a reboot.
    if (running && before?.revision === assignment.revision && (await partition.start()))
      this.changedAt = performance.now()
    let untilNextRun: number
    try {
      untilNextRun = await partition.deploy(this.deploying.signal)
      await this.followHiding(assignment)
    } finally {
      // Also after a failed run: the services of the last good one go on.
      const started = running && !this.deploying.signal.aborted && (await partition.start())
      if (started || partition.deployment?.revision !== before?.revision) this.changedAt = performance.now()
      if (!running) await partition.stop()
    }

    const pause = Math.min(untilNextRun, CHECK_PERIOD_MS)
    const { outcome, message = '' } = partition.deployment?.result ?? {}
    if (outcome === 'waiting') return { report: { status: 'pending', message }, pause }
    if (this.guard.obstacle) return { report: { status: 'pending', message: this.guard.obstacle }, pause }
    const failure = running ? await this.check() : undefined
    if (failure) return this.failing(failure)
    this.failures = 0
    this.lastNote = ''
    return { report: { status: 'ok', message: '' }, pause }
  }

  private async stopAll(): Promise<void> {
    await this.partition.stop()
    await this.guard.letGo()
  }

  /** All services restart when their address changes, so that no client stays connected to any. */
  private async followHiding({ terms }: Assignment): Promise<void> {
    const isHidden = terms?.isHidden ?? false
    if (isHidden !== this.wasHidden) await this.partition.stop()
    this.wasHidden = isHidden
  }

  /** Quick promises get to end although a new order waits. Else a stream of orders would hold back every report. */
  private async check(): Promise<Failure | undefined> {
    const { checking, overtaken } = this
    const timer = setTimeout(() => {
      if (overtaken.signal.aborted) checking.abort()
      else overtaken.signal.addEventListener('abort', () => checking.abort())
    }, QUICK_CHECK_MS)
    try {
      return await findFailure(this.partition.subject, checking.signal)
    } finally {
      clearTimeout(timer)
    }
  }

  private failing({ message, isCertain }: Failure): Finding {
    const waited = performance.now() - this.changedAt
    if (!isCertain && waited < START_GRACE_MS) {
      const report = waited < QUIET_MS ? undefined : ({ status: 'pending', message, isStarting: true } as const)
      return { report, pause: Math.min(SECOND, 60 + waited / 3) }
    }
    if (message !== this.lastNote && !this.checking.signal.aborted) this.partition.note(message)
    this.lastNote = message
    this.failures += 1
    return { report: { status: 'error', message }, pause: backoff(this.failures, SECOND / 2, RECHECK_LIMIT_MS) }
  }

  /** The keeper restarts a service by itself. The bang has its profile run again, and those of its ancestors. */
  private async bangOnExit({ guid }: Assignment): Promise<void> {
    const { subject } = this.partition
    const states = await serviceStates(subject)
    const [latest] = states.sort((a, b) => (b.status?.exitedAt ?? 0) - (a.status?.exitedAt ?? 0))
    const exitedAt = latest?.status?.exitedAt ?? 0
    if (!latest || exitedAt <= this.lastExit || this.partition.isStranger) return
    try {
      await this.node.master.bang(guid, await describeExit(subject, latest))
      this.lastExit = exitedAt
    } catch (error) {
      this.node.log.warn(`Could not bang ${guid}, and will try again: ${describeError(error)}`)
    }
  }

  /** Connection values go with the status, so that a published URL already answers. */
  private async report(assignment: Assignment, found: NonNullable<Finding['report']>): Promise<void> {
    const { status, message, isStarting } = found
    const { deployment } = this.partition
    const report: InstanceReport = {
      revision: assignment.revision,
      status,
      message: message.slice(0, MAX_MESSAGE_LENGTH),
      ...(deployment?.revision === assignment.revision && !isStarting && deployment.result.publication),
    }
    const digest = sha256(JSON.stringify(report))
    if (this.sent?.assignment === assignment && this.sent.digest === digest) return
    await this.node.master.reportInstance(assignment.guid, report)
    this.sent = { assignment, status, digest }
    // The message may quote a parameter, so it goes to the owner only.
    this.node.log.info(`${assignment.guid} in ${assignment.partition} is ${assignment.state}: ${status}`)
  }
}
