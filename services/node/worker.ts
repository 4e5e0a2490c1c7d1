import { describeError, errorCode } from '#runtime/errors'
import { type Loop, startLoop } from '#runtime/loop'
import { backoff, DAY, MINUTE, SECOND, sleep } from '#runtime/time'
import type { Assignment } from '#types/computer'
import type { InstanceReport } from '#types/instance'
import type { Status } from '#types/service'
import type { Node, Partition } from './partition.ts'

/** How long a changed instance gets to meet its promises before that is reported as an error. */
const START_GRACE_MS = 15 * SECOND
/** A service counts as running only after a second, so a start is looked at again soon. */
const SECOND_LOOK_MS = 3 * SECOND
const CHECK_PERIOD_MS = MINUTE
const MAX_MESSAGE_LENGTH = 10_000

type Finding = Pick<InstanceReport, 'status' | 'message'> & { pause: number }

/** Brings one partition to its assignment and keeps it there. Each partition has its own, so none delays another. */
export class Worker {
  private readonly loop: Loop
  private failures = 0
  private assignedAt = performance.now()
  private startedAt = Number.NEGATIVE_INFINITY
  private sent: { assignment: Assignment; status: Status; text: string } | undefined

  constructor(
    private readonly node: Node,
    private readonly partition: Partition,
    private wanted: Assignment,
  ) {
    const task = `report on ${wanted.partition}`
    this.loop = startLoop({ task, log: node.log, maxRetryMs: 10 * SECOND }, (signal) => this.converge(signal))
  }

  /** What it last told the master. Undefined once its instance is to be wiped. */
  get status(): Status | undefined {
    if (this.wanted.state === 'destroyed') return undefined
    return this.sent?.assignment === this.wanted ? this.sent.status : 'pending'
  }

  assign(assignment: Assignment): void {
    this.wanted = assignment
    this.assignedAt = performance.now()
    this.failures = 0
    this.wake()
  }

  wake(): void {
    this.loop.wake()
  }

  stop(): Promise<void> {
    return this.loop.stop()
  }

  /** Returns the pause before the next look. */
  private async converge(signal: AbortSignal): Promise<number> {
    const assignment = this.wanted
    let finding: Finding
    try {
      if (assignment.state === 'destroyed') return await this.destroy(assignment)
      finding = await this.run(assignment, signal)
      this.failures = 0
    } catch (error) {
      if (signal.aborted || assignment !== this.wanted) return 0
      this.failures += 1
      finding = {
        status: 'error',
        message: describeError(error),
        pause: backoff(this.failures, SECOND, CHECK_PERIOD_MS),
      }
    }
    await this.report(assignment, finding)
    return finding.pause
  }

  private async destroy(assignment: Assignment): Promise<number> {
    await this.partition.destroy(assignment)
    try {
      await this.node.master.reportDestroyed(assignment.guid)
    } catch (error) {
      if (errorCode(error) !== 'NO_INSTANCE') throw error
    }
    return DAY
  }

  private async run(assignment: Assignment, signal: AbortSignal): Promise<Finding> {
    const { partition } = this
    const running = assignment.state === 'started'
    await partition.claim(assignment)
    try {
      await partition.deploy(signal)
    } finally {
      // Also after a failed run: the services of the last good one go on, and a stop is obeyed.
      if (!signal.aborted && (await partition.setRunning(running))) this.startedAt = performance.now()
    }

    const { outcome, message = '' } = partition.deployment?.result ?? {}
    if (outcome === 'waiting') return { status: 'pending', message, pause: CHECK_PERIOD_MS }
    if (running) await this.awaitHealth(assignment, signal)
    const justStarted = performance.now() - this.startedAt < SECOND_LOOK_MS
    return { status: 'ok', message: '', pause: justStarted ? SECOND_LOOK_MS : CHECK_PERIOD_MS }
  }

  private async awaitHealth(assignment: Assignment, signal: AbortSignal): Promise<void> {
    const deadline = Math.max(this.startedAt, this.assignedAt) + START_GRACE_MS
    for (let attempt = 1; ; attempt++) {
      const failure = await this.partition.findFailure(signal)
      if (!failure) return
      if (performance.now() >= deadline || assignment !== this.wanted) throw new Error(failure)
      await sleep(Math.min(50 * attempt, 500), signal)
    }
  }

  /** Connection values go with the status, so that a published URL already answers. */
  private async report(assignment: Assignment, { status, message }: Finding): Promise<void> {
    const { deployment } = this.partition
    const report: InstanceReport = {
      revision: assignment.revision,
      status,
      message: message.slice(0, MAX_MESSAGE_LENGTH),
      ...(deployment?.revision === assignment.revision && deployment.result.publication),
    }
    const text = JSON.stringify(report)
    if (this.sent?.assignment === assignment && this.sent.text === text) return
    await this.node.master.reportInstance(assignment.guid, report)
    this.sent = { assignment, status, text }
    // The message may quote a parameter, so it goes to the owner only.
    this.node.log.info(`${assignment.guid} in ${assignment.partition} is ${assignment.state}: ${status}`)
  }
}
