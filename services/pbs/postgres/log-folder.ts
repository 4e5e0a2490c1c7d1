import { mkdir, rm, stat, truncate } from 'node:fs/promises'
import { join } from 'node:path'
import type { Server } from '#runtime/http/server'
import { renameDurably, writeAtomically } from '#runtime/system/atomic-write'
import { removeTree } from '#runtime/system/remove-tree'
import type { PbsSettings } from '#types/backup'
import type { StreamSource } from '#types/streaming'
import type { RunLimits } from '../limits.ts'
import type { LogEnd, ReceivedLog } from '../streaming/engine.ts'
import { RECEIVER_LIMIT_MS, runTask } from '../streaming/tasks.ts'
import { addLogFileRoutes } from './log-transfer.ts'
import { listSegments, PARTIAL, SEGMENT_BYTES, segmentName, startOfSegment } from './segments.ts'
import { connectionTo, findLastRecord } from './tasks.ts'

/** A standby that is away must not fill the PBS's disk, so at most 4 GiB of the log are kept for it. */
const MAX_SEGMENTS = 256

export class SegmentFolder implements ReceivedLog {
  constructor(private readonly settings: () => PbsSettings) {}

  get path(): string {
    return join(this.settings()['state-directory'], 'log')
  }

  remove(): Promise<void> {
    return removeTree(this.path)
  }

  /** pg_receivewal goes on from the newest segment that it finds, so an empty one sets its start. */
  async begin({ timeline = 1, offset, oldest, neededFrom, lineage }: StreamSource): Promise<void> {
    await this.remove()
    await mkdir(this.path, { mode: 0o700 })
    const start = Math.max(neededFrom ?? offset, oldest, lineage.at(-1)?.end ?? 0)
    await writeAtomically(join(this.path, segmentName({ timeline, start }) + PARTIAL), '')
  }

  /** The active instance hears of each part once it is on the disk. */
  async receive(_source: StreamSource, signal: AbortSignal): Promise<void> {
    const newest = (await listSegments(this.path)).at(-1)
    // A segment is filled with zeros before its use. pg_receivewal refuses one for which that was interrupted.
    if (newest && (await stat(newest.path)).size !== SEGMENT_BYTES) await truncate(newest.path)
    const task = ['receive', connectionTo(this.settings(), { isFollowing: true }), this.path]
    await runTask(this.settings(), task, { timeoutMs: RECEIVER_LIMIT_MS, signal })
  }

  /** Drops what follows the last whole record, since the next epoch's log has other bytes there. */
  async cutAt({ offset }: LogEnd): Promise<void> {
    for (const { start, path } of (await listSegments(this.path)).toReversed()) {
      if (start > offset) await rm(path)
      else if (start === startOfSegment(offset) && !path.endsWith(PARTIAL)) await renameDurably(path, path + PARTIAL)
    }
  }

  async prune({ neededFrom }: StreamSource, archivedUntil: number): Promise<void> {
    const segments = await listSegments(this.path)
    const excess = segments.length - MAX_SEGMENTS
    for (const [index, { start, path }] of segments.slice(0, -2).entries()) {
      if (start < archivedUntil && (index < excess || start < startOfSegment(neededFrom ?? 0))) await rm(path)
    }
  }

  /** The active instance takes the log before the folder's start to be received, so that counts too. */
  async end(signal: AbortSignal): Promise<LogEnd | undefined> {
    const segments = await listSegments(this.path)
    // A long record can span several segments.
    for (const { start } of segments.toReversed()) {
      const record = await findLastRecord(this.settings(), this.path, start, signal)
      if (record) return { ...record, offset: record.offset + 1 }
    }
    return segments[0] && { offset: segments[0].start, committedAt: undefined }
  }

  resumesAt({ offset }: LogEnd): number {
    return startOfSegment(offset)
  }

  async flushedOffset({ received }: StreamSource): Promise<number> {
    return received[this.settings().guid] ?? 0
  }

  async takeBaseBackup(file: string, limits: RunLimits): Promise<void> {
    await runTask(this.settings(), ['base-backup', connectionTo(this.settings(), { isFollowing: false }), file], limits)
  }

  addRoutes(app: Server): void {
    addLogFileRoutes(app, () => this.path)
  }
}
