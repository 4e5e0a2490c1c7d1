import { describeError } from '#runtime/errors'
import { sha256 } from '#runtime/secrets'
import type { Assignment } from '#types/computer'
import type { InstanceReport } from '#types/instance'
import type { Status } from '#types/service'
import { describeExit, serviceStates } from '../supervisor/service-states.ts'
import type { NodeContext } from './node-context.ts'
import type { LocalPartition } from './partition.ts'

const MAX_MESSAGE_LENGTH = 10_000

export interface ObservedStatus extends Pick<InstanceReport, 'status' | 'message'> {
  /** The services are still starting, so the connection values are held back. */
  isStarting?: boolean
}

/** Tells the master how a partition's instance is doing. It stays silent if the master does not know the instance. */
export class InstanceReporter {
  private sent: { assignment: Assignment; status: Status; digest: string } | undefined
  private lastExitAt: number

  constructor(
    private readonly node: NodeContext,
    private readonly partition: LocalPartition,
  ) {
    this.lastExitAt = partition.deployment?.at ?? 0
  }

  /** Returns the status that was last reported for this assignment, or "pending" before its first report. */
  statusOf(assignment: Assignment): Status {
    return this.sent?.assignment === assignment ? this.sent.status : 'pending'
  }

  /**
   * Sends a report, unless it equals the last one. The connection values go with the status, so that a published URL
   * already answers.
   */
  async report(assignment: Assignment, { status, message, isStarting }: ObservedStatus): Promise<void> {
    if (this.partition.isUnknownToMaster) return
    const { deployment } = this.partition
    const report: InstanceReport = {
      revision: assignment.revision,
      status,
      message: message.slice(0, MAX_MESSAGE_LENGTH),
      build: this.partition.runningBuild,
      ...(deployment?.revision === assignment.revision && !isStarting && deployment.result.publication),
    }
    const digest = sha256(JSON.stringify(report))
    if (this.sent?.assignment === assignment && this.sent.digest === digest) return
    await this.node.master.reportInstance(assignment.guid, report)
    this.sent = { assignment, status, digest }
    // The message may quote a parameter, so it goes to the owner only and not into the log.
    this.node.log.info(`${assignment.guid} in ${assignment.partition} is ${assignment.state}: ${status}`)
  }

  /**
   * Bangs the instance if one of its services has exited since the last bang. The keeper restarts the service by itself.
   * The bang makes the instance's profile run again, and the profiles of its ancestors.
   */
  async bangOnExit({ guid }: Assignment): Promise<void> {
    const { supervised } = this.partition
    const states = await serviceStates(supervised)
    const [latest] = states.sort((a, b) => (b.status?.exitedAt ?? 0) - (a.status?.exitedAt ?? 0))
    const exitedAt = latest?.status?.exitedAt ?? 0
    if (!latest || exitedAt <= this.lastExitAt || this.partition.isUnknownToMaster) return
    try {
      await this.node.master.bang(guid, await describeExit(supervised, latest))
      this.lastExitAt = exitedAt
    } catch (error) {
      this.node.log.warn(`Could not bang ${guid}, and will try again: ${describeError(error)}`)
    }
  }
}
