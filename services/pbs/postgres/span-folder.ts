import { link, mkdir, readdir, readFile, rm, stat, writeFile } from 'node:fs/promises'
import { join } from 'node:path'
import * as Type from 'typebox'
import { UserError } from '#runtime/errors'
import { parseValidJson } from '#runtime/formats/schema'
import { renameDurably, writeJson } from '#runtime/system/atomic-write'
import { runOrFail } from '#runtime/system/programs'
import { isoTime } from '#runtime/time'
import type { Span } from '#types/backup'
import type { RunLimits } from '../limits.ts'
import {
  begunSegments,
  formatLsn,
  listHistories,
  listSegments,
  PARTIAL,
  SEGMENT_BYTES,
  type Segment,
  segmentName,
  startOfSegment,
  withoutPartial,
} from './segments.ts'

const FORMAT = 1
const RECORD_FILE = 'span.json'

const BaseBackup = Type.Object({
  at: Type.Integer({ description: 'When it had ended. It is the first moment that can be restored from it.' }),
  start: Type.Integer({ description: 'A restore from it needs the log from this offset on.' }),
  end: Type.Integer({ description: 'The log had this offset when the backup had ended.' }),
})
export type BaseBackup = Type.Static<typeof BaseBackup>

const SpanRecord = Type.Object({
  format: Type.Literal(FORMAT),
  bases: Type.Array(BaseBackup),
  until: Type.Integer({ description: 'The log holds every commit up to this time.' }),
  end: Type.Optional(Type.Integer({ description: 'Where its log ends. Only a span that has ended has this.' })),
})
type SpanRecord = Type.Static<typeof SpanRecord>

async function compress(source: string, target: string, limits: RunLimits): Promise<void> {
  const temporary = `${target}.tmp`
  // The receiver may rename a partial segment at any time, so it is looked for under both names.
  const script = '{ cat "$0" 2>/dev/null || cat "$1"; } | zstd -q >"$2" && sync "$2"'
  await runOrFail('zstd', ['bash', '-o', 'pipefail', '-c', script, source, withoutPartial(source), temporary], limits)
  await renameDurably(temporary, target)
}

/**
 * One span on the disk of a PBS: base backups, and the log from the first of them on with no gap and no fork.
 *
 * The folder holds `span.json`, a `base-TIME.tar.zst` for each base backup, and `log` with PostgreSQL's files
 * compressed one by one under their own names. A file is flushed before `span.json` relies on it, and never changes
 * afterwards.
 */
export class SpanFolder {
  private constructor(
    readonly id: string,
    readonly path: string,
    private record: SpanRecord,
  ) {}

  static async create(path: string): Promise<void> {
    await mkdir(join(path, 'log'), { recursive: true, mode: 0o700 })
    await writeJson(join(path, RECORD_FILE), { format: FORMAT, bases: [], until: 0 })
  }

  static async open(id: string, path: string): Promise<SpanFolder> {
    const file = join(path, RECORD_FILE)
    const text = await readFile(file, 'utf8')
    if (parseValidJson(Type.Object({ format: Type.Integer() }), text, file).format > FORMAT) {
      const remedy = 'Upgrade slapstack on this computer.'
      throw new UserError({ code: 'NEWER_FORMAT', message: `${file} is from a later release.`, remedy })
    }
    return new SpanFolder(id, path, parseValidJson(SpanRecord, text, file))
  }

  get bases(): readonly BaseBackup[] {
    return this.record.bases
  }

  get until(): number {
    return this.record.until
  }

  get hasEnded(): boolean {
    return this.record.end !== undefined
  }

  /** Returns undefined until the first base backup is whole. */
  describe(): Span | undefined {
    const [first] = this.bases
    return first && { id: this.id, from: isoTime(first.at), until: isoTime(Math.max(first.at, this.until)) }
  }

  async update(changes: Partial<SpanRecord>): Promise<void> {
    const record = { ...this.record, ...changes }
    await writeJson(join(this.path, RECORD_FILE), record)
    this.record = record
  }

  async addBase(base: BaseBackup, file: string): Promise<void> {
    await renameDurably(file, this.baseFile(base))
    await this.update({ bases: [...this.bases, base] })
  }

  /** Removes the oldest base backup, and the log that only it needed. There must be another. */
  async removeOldestBase(): Promise<void> {
    const [oldest, ...bases] = this.bases
    await this.update({ bases })
    if (oldest) await rm(this.baseFile(oldest))
    // Listing shows only the latest timeline of a segment, so an earlier one shows up on the next round.
    for (let isDone = false; !isDone; ) {
      const unneeded = (await listSegments(this.log)).filter(({ start }) => start < this.neededFrom)
      for (const { path } of unneeded) await rm(path)
      isDone = unneeded.length === 0
    }
  }

  /**
   * Says whether the log since the newest base backup has come to take more space than that backup, and than `least`.
   */
  async hasOutgrownBase(least: number): Promise<boolean> {
    const base = this.bases.at(-1)
    if (!base) return true
    let bytes = 0
    for (const { start, path } of await listSegments(this.log)) if (start > base.end) bytes += (await stat(path)).size
    return bytes > Math.max(least, (await stat(this.baseFile(base))).size)
  }

  /** Compresses the whole segments of a receiver's folder. Returns the offset up to which they are archived. */
  async archive(received: string, limits: RunLimits): Promise<number> {
    const whole = (await listSegments(received)).filter(({ path }) => !path.endsWith(PARTIAL))
    await this.addLog(this.log, received, whole, limits)
    return (whole.at(-1)?.start ?? -SEGMENT_BYTES) + SEGMENT_BYTES
  }

  /** Archives all of a receiver's folder. Nothing is added to the span after that. */
  async finish(received: string, end: number, limits: RunLimits): Promise<void> {
    await this.addLog(this.log, received, await begunSegments(received), limits)
    await this.update({ end })
  }

  /**
   * Fills a folder with what software/postgres/restore.sh needs for a moment of this span. A span that goes on also
   * needs the receiver's folder, and where the log in that ends.
   */
  async gather(
    into: string,
    at: string,
    live: { folder: string; end: number } | undefined,
    limits: RunLimits,
  ): Promise<void> {
    const base = this.bases.findLast((one) => one.at <= Date.parse(at))
    if (!base) throw new Error(`no base backup is as old as ${at}`)
    const next = this.bases.find((one) => one.at > Date.parse(at))
    const log = join(into, 'log')
    await mkdir(log)
    await link(this.baseFile(base), join(into, 'base.tar.zst'))
    const isNeeded = ({ start }: Segment): boolean =>
      start >= startOfSegment(base.start) && start <= (next?.end ?? start)
    for (const name of await listHistories(this.log)) await link(join(this.log, name), join(log, name))
    for (const segment of (await listSegments(this.log)).filter(isNeeded))
      await link(segment.path, join(log, segmentName(segment)))
    if (live) await this.addLog(log, live.folder, (await begunSegments(live.folder)).filter(isNeeded), limits)
    // The server takes a missing or damaged record for the end of the log, so the restore checks how far it has come.
    const end = next ? startOfSegment(next.end - 1) : (live?.end ?? this.record.end ?? 0)
    await writeFile(join(into, 'target'), `${at.replace('T', ' ').replace('Z', '+00')}\n${formatLsn(end)}\n`)
  }

  private get log(): string {
    return join(this.path, 'log')
  }

  private get neededFrom(): number {
    return startOfSegment(this.bases[0]?.start ?? 0)
  }

  private baseFile({ at }: BaseBackup): string {
    return join(this.path, `base-${at}.tar.zst`)
  }

  private async addLog(into: string, received: string, segments: readonly Segment[], limits: RunLimits): Promise<void> {
    const present = new Set(await readdir(into))
    const files = [
      ...(await listHistories(received)).map((name) => ({ name, path: join(received, name) })),
      ...segments
        .filter(({ start }) => start >= this.neededFrom)
        .map((one) => ({ name: segmentName(one), path: one.path })),
    ]
    for (const { name, path } of files) if (!present.has(name)) await compress(path, join(into, name), limits)
  }
}
