import { createWriteStream } from 'node:fs'
import { mkdir, readdir, rm } from 'node:fs/promises'
import { dirname, join } from 'node:path'
import { pipeline } from 'node:stream/promises'
import { parseMember } from '#client/apis/member'
import { Semaphore } from '#runtime/async/semaphore'
import { withoutBrackets } from '#runtime/formats/hosts'
import type { Server } from '#runtime/http/server'
import { syncToDisk, writeAtomically } from '#runtime/system/atomic-write'
import { readIfExists, unlessMissing } from '#runtime/system/files'
import { removeTree } from '#runtime/system/remove-tree'
import { DAY, SECOND } from '#runtime/time'
import type { PbsSettings } from '#types/backup'
import type { StreamSource } from '#types/streaming'
import type { RunLimits } from '../limits.ts'
import { callPeer } from '../member/peers.ts'
import type { LogEnd, ReceivedLog } from '../streaming/engine.ts'
import { RECEIVER_LIMIT_MS, runTask } from '../streaming/tasks.ts'
import { accountOf } from './accounts.ts'
import { LogScan } from './log-scan.ts'
import { EXTRA_PORT_ABOVE } from './server.ts'
import { addTransactionRoute } from './transfer.ts'

/** A standby that is away must not fill the PBS's disk, so about a gigabyte of the log is kept for it. */
const MAX_FILES = 64
/** mariadb-binlog does not notice a dead connection. It is ended if the log grows for this long without it. */
const STALLED_MS = 8 * SECOND
const START_FILE = 'start'

/**
 * mariadb-binlog fetches the active instance's files whole, and would overwrite what it had of one. So each connection
 * gets a number, with which the names of its files begin, and files may overlap.
 */
export class BinlogFolder implements ReceivedLog {
  private scans: LogScan[] = []
  private readonly mutex = new Semaphore(1, DAY)
  private receiving: { ending: AbortController; behindSince?: number } | undefined

  constructor(private readonly settings: () => PbsSettings) {}

  private get path(): string {
    return join(this.settings()['state-directory'], 'log')
  }

  remove(): Promise<void> {
    return this.mutex.run(() => {
      this.scans = []
      return removeTree(this.path)
    })
  }

  async begin({ offset }: StreamSource): Promise<void> {
    await this.remove()
    await mkdir(this.path, { mode: 0o700 })
    await writeAtomically(join(this.path, START_FILE), `${offset}`)
  }

  /** Returns the files in the order in which they came, with all that they hold flushed. */
  files(): Promise<LogScan[]> {
    return this.mutex.run(async () => {
      const names = ((await unlessMissing(readdir(this.path))) ?? []).filter((name) => /^\d+-binlog\.\d+$/.test(name))
      const paths = names
        .sort((a, b) => a.localeCompare(b, 'en', { numeric: true }))
        .map((name) => join(this.path, name))
      // Only the newest file can still grow.
      const complete = this.scans.slice(0, -1)
      const scans = paths.map((path) => this.scans.find((scan) => scan.path === path) ?? new LogScan(path))
      for (const scan of scans) {
        if (complete.includes(scan) || !(await scan.advance())) continue
        for (const path of [scan.path, dirname(scan.path)]) await syncToDisk(path)
        if (this.receiving) this.receiving.behindSince = undefined
      }
      this.scans = scans
      return scans
    })
  }

  async receive({ binlog }: StreamSource, signal: AbortSignal): Promise<void> {
    const settings = this.settings()
    const offset = (await this.end())?.offset ?? 0
    const first = binlog?.files.findLast(({ start }) => start <= offset)
    if (!first) throw new Error('The active instance no longer has the log that comes next.')
    const last = (await this.files()).at(-1)?.path.slice(this.path.length + 1) ?? '0'
    const task = [
      'receive',
      withoutBrackets(new URL(parseMember(settings.export).url).hostname),
      `${Number(settings['database-port']) + EXTRA_PORT_ABOVE}`,
      accountOf(settings.guid, { acknowledges: false }),
      first.name,
      join(this.path, `${Number.parseInt(last, 10) + 1}-`),
    ]
    const ending = new AbortController()
    this.receiving = { ending }
    try {
      await runTask(settings, task, { timeoutMs: RECEIVER_LIMIT_MS, signal: AbortSignal.any([signal, ending.signal]) })
    } finally {
      this.receiving = undefined
    }
    throw new Error('The active instance has closed the connection.')
  }

  async end(): Promise<LogEnd | undefined> {
    const start = await readIfExists(join(this.path, START_FILE))
    if (start === undefined) return undefined
    const [furthest] = (await this.files()).filter(({ offset }) => offset > 0).toSorted((a, b) => b.offset - a.offset)
    const time = this.scans.findLast((scan) => scan.time !== undefined)?.time
    // A session can give its transactions any time.
    return { offset: furthest?.offset ?? Number(start), committedAt: time && Math.min(time + SECOND, Date.now()) }
  }

  resumesAt({ offset }: LogEnd): number {
    return offset
  }

  async flushedOffset(source: StreamSource): Promise<number> {
    const offset = Math.max(0, ...(await this.files()).map((file) => file.offset))
    const { receiving } = this
    if (receiving && offset < source.offset) {
      receiving.behindSince ??= performance.now()
      if (performance.now() - receiving.behindSince > STALLED_MS) receiving.ending.abort()
    }
    return offset
  }

  async prune({ neededFrom }: StreamSource, archivedUntil: number): Promise<void> {
    const files = await this.files()
    const furthest = files.findLast(({ offset }) => files.every((other) => other.offset <= offset))
    await this.mutex.run(async () => {
      for (const [index, file] of files.slice(0, -1).entries()) {
        const isCovered = files
          .slice(index + 1)
          .some(({ start, offset }) => start <= file.start && offset >= file.offset)
        const isUnneeded = index < files.length - MAX_FILES || file.offset <= (neededFrom ?? 0) || isCovered
        if (file !== furthest && file.offset <= archivedUntil && isUnneeded) await rm(file.path)
      }
    })
  }

  takeBaseBackup(file: string, { signal }: RunLimits): Promise<void> {
    return callPeer(this.settings(), this.settings().export, async (active) =>
      pipeline(await active.baseBackup(), createWriteStream(file, { mode: 0o600, flush: true }), { signal }),
    )
  }

  addRoutes(app: Server): void {
    addTransactionRoute(
      app,
      () => join(this.path, 'transactions'),
      async () => (await this.files()).map(({ path }) => path),
    )
  }
}
