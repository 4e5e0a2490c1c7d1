import type { FSWatcher } from 'node:fs'
import { type Loop, startLoop } from '#runtime/loop'
import type { Assignment, Partition as PartitionDeclaration } from '#types/computer'
import type { LogRequest } from '#types/logs'
import type { Status } from '#types/service'
import { watchStatuses } from './kept.ts'
import { type Node, Partition } from './partition.ts'
import type { PartitionRecord } from './records.ts'
import { Releases } from './releases.ts'
import { Worker } from './worker.ts'

const POLL_SECONDS = 25

/** Follows the master's changes, and hands each to the worker of its partition. */
export class Agent {
  /** Resolves after the first try to reach the master, however it went. */
  readonly started: Promise<void>
  private readonly node: Node
  private readonly workers = new Map<string, Worker>()
  private readonly loop: Loop
  private readonly watcher: FSWatcher
  private cursor: number | undefined

  constructor(
    node: Omit<Node, 'releases'>,
    private readonly partitions: PartitionDeclaration[],
    private readonly known: PartitionRecord[],
  ) {
    const releases = new Releases(node, () => {
      for (const worker of this.workers.values()) worker.wake()
    })
    this.node = { ...node, releases }

    this.watcher = watchStatuses(node.layout, (partition) => this.workers.get(partition)?.wake())

    let markStarted: () => void
    this.started = new Promise((resolve) => {
      markStarted = resolve
    })
    this.loop = startLoop({ task: 'follow the master', log: node.log, maxRetryMs: 500 }, async (signal) => {
      try {
        await this.follow(signal)
        return 0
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
    if (first) await master.register(computer, this.partitions)
    const work = await master.work(computer, this.cursor ?? 0, first ? 0 : POLL_SECONDS, signal)
    for (const { url, wanted } of work.releases) releases.want(url, wanted)
    for (const assignment of work.assignments) this.assign(assignment)
    this.cursor = work.cursor
    await Promise.all(work.logRequests.map((request) => this.sendLogs(request)))
  }

  private async sendLogs({ id, guid, ...query }: LogRequest): Promise<void> {
    const { master, computer } = this.node
    const found = await Promise.all([...this.workers.values()].map(({ partition }) => partition.logs(guid, query)))
    await master.sendLogs(computer, { id, ...(found.find(Boolean) ?? { cursor: '', items: [] }) })
  }

  /** What the master has not spoken of, because it is down or has forgotten, goes on as it was last known. */
  private resumeKnown(): void {
    for (const { assignment } of this.known) {
      if (!this.workers.has(assignment.partition)) this.assign(assignment)
    }
  }

  private assign(assignment: Assignment): void {
    const id = assignment.partition
    const worker = this.workers.get(id)
    if (worker) {
      worker.assign(assignment)
      return
    }
    const record = this.known.find((candidate) => candidate.assignment.partition === id)
    this.workers.set(id, new Worker(this.node, new Partition(this.node, id, record), assignment))
  }
}
