import type { FSWatcher } from 'node:fs'
import { type Loop, startLoop } from '#runtime/async/loop'
import type { Assignment, HeldInstance, Partition as PartitionDeclaration } from '#types/computer'
import type { LogRequest } from '#types/logs'
import type { Status } from '#types/service'
import { conflictOf, withSafeLeaseTerms } from './partition/conflicts.ts'
import { type Node, Partition } from './partition/partition.ts'
import { Worker } from './partition/worker.ts'
import { Releases } from './releases/installer.ts'
import { readLogs } from './state/log-reader.ts'
import type { PartitionRecord } from './state/records.ts'
import { watchStatuses } from './supervisor/keeper-status.ts'

/** Short enough to leave a paused master for another before that finds the computer silent. */
const POLL_SECONDS = 10

/** Follows the master's changes, and hands each to the worker of its partition. */
export class Agent {
  /** Resolves after the first try to reach the master, however it went. */
  readonly started: Promise<void>
  private readonly node: Node
  private readonly workers = new Map<string, Worker>()
  private readonly loop: Loop
  private readonly watcher: FSWatcher
  private readonly partitions = new Map<string, Partition>()
  private cursor: number | undefined
  /** After any break, the master may be a restored one. */
  private mustCompare = true

  constructor(
    node: Omit<Node, 'releases'>,
    private readonly declarations: PartitionDeclaration[],
    known: PartitionRecord[],
  ) {
    const releases = new Releases(node, () => {
      for (const worker of this.workers.values()) worker.wake()
    })
    this.node = { ...node, releases }
    for (const record of known) {
      const id = record.assignment.partition
      this.partitions.set(id, new Partition(this.node, id, record))
    }

    this.watcher = watchStatuses(node.layout, (partition) => this.workers.get(partition)?.wake())

    let markStarted: () => void
    this.started = new Promise((resolve) => {
      markStarted = resolve
    })
    this.loop = startLoop({ task: 'follow the master', log: node.log, maxRetryMs: 500 }, async (signal) => {
      try {
        await this.follow(signal)
        return 0
      } catch (error) {
        this.mustCompare = true
        throw error
      } finally {
        this.resumeKnown()
        markStarted()
      }
    })
  }

  async stop(): Promise<void> {
    this.watcher.close()
    await this.loop.stop()
    await Promise.all([this.node.releases.stop(), ...[...this.workers.values()].map((worker) => worker.stop())])
  }

  tally(): Record<Status, number> {
    const counts = { pending: 0, ok: 0, error: 0 }
    for (const { status } of this.workers.values()) if (status) counts[status] += 1
    return counts
  }

  private async follow(signal: AbortSignal): Promise<void> {
    const { master, computer, releases } = this.node
    const first = this.cursor === undefined
    if (first) await master.register(computer, this.declarations, this.holdings())
    if (this.mustCompare) await this.compareHoldings()
    const work = await master.work(computer, this.cursor ?? 0, first ? 0 : POLL_SECONDS, signal)
    for (const { url, wanted } of work.releases) releases.want(url, wanted)
    for (const assignment of work.assignments) await this.consider(assignment)
    this.cursor = work.cursor
    await Promise.all(work.logRequests.map((request) => this.sendLogs(request)))
  }

  /** An instance whose deployment is just beginning counts too, or the master could take its data for lost. */
  private holdings(): HeldInstance[] {
    return [...this.partitions].flatMap(([partition, { held = this.workers.get(partition)?.assignment }]) =>
      held && held.state !== 'destroyed' ? { partition, guid: held.guid, born: held.born } : [],
    )
  }

  private async compareHoldings(): Promise<void> {
    const strangers = await this.node.master.compareHoldings(this.node.computer, this.holdings())
    for (const [id, partition] of this.partitions) partition.isStranger = strangers.includes(id)
    for (const worker of this.workers.values()) worker.renewLease()
    this.mustCompare = false
  }

  /** What a partition holds goes on where the master's wish would harm it, and the master is told why. */
  private async consider(offered: Assignment): Promise<void> {
    const { master } = this.node
    const { guid, revision, state } = offered
    const held = this.partitions.get(offered.partition)?.held
    const message = held && conflictOf(held, offered)
    if (!message) return this.assign(withSafeLeaseTerms(held, offered))
    await this.compareHoldings()
    if (state === 'destroyed') await master.reportDestroyed(guid)
    else await master.reportInstance(guid, { revision, status: 'error', message })
  }

  private async sendLogs({ id, guid, release, ...query }: LogRequest): Promise<void> {
    const { master, computer, layout } = this.node
    const found = release
      ? [await readLogs(layout.buildLogs(release), query)]
      : await Promise.all([...this.workers.values()].map(({ partition }) => partition.logs(guid, query)))
    await master.sendLogs(computer, { id, ...(found.find(Boolean) ?? { cursor: '', items: [] }) })
  }

  /** What the master has not spoken of, because it is down or has forgotten, goes on as it was last known. */
  private resumeKnown(): void {
    for (const [id, { held }] of this.partitions) if (held && !this.workers.has(id)) this.assign(held)
  }

  private assign(assignment: Assignment): void {
    const id = assignment.partition
    const worker = this.workers.get(id)
    if (worker) {
      worker.assign(assignment)
      return
    }
    const partition = this.partitions.get(id) ?? new Partition(this.node, id, undefined)
    this.partitions.set(id, partition)
    this.workers.set(id, new Worker(this.node, partition, assignment))
  }
}
