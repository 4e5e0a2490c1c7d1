import { type FileHandle, open } from 'node:fs/promises'
import { isFormatEvent, MAGIC, readEvents, TransactionTracker } from './binlog.ts'
import { GtidPosition } from './gtids.ts'

export interface ExtractionRange {
  /** Only the transactions after this offset are wanted. */
  after: number
  /** A relay log does not say at which position it begins, so its reader must. */
  position?: GtidPosition
  /** Says whether to stop before a transaction, given the offset so far and the transaction's time. */
  isPast?(offset: number, time: number): boolean
}

export interface Extracted {
  offset: number
  /** The extraction has come to the end of the files, to a gap in them, or past what is wanted. */
  reason: 'end' | 'gap' | 'past'
}

/** A binary log that is being written, and from which an unfinished transaction can be taken back. */
class LogWriter {
  private pending: Buffer[] = [MAGIC]
  private written = 0
  private length = MAGIC.length
  private kept = MAGIC.length

  constructor(private readonly file: FileHandle) {}

  get isEmpty(): boolean {
    return this.kept === MAGIC.length
  }

  add(event: Buffer): void {
    this.pending.push(event)
    this.length += event.length
  }

  keep(): void {
    this.kept = this.length
  }

  takeBack(): void {
    while (this.length > this.kept && this.pending.length > 0) this.length -= this.pending.pop()?.length ?? 0
    this.length = this.kept
    this.written = Math.min(this.written, this.kept)
  }

  async flush(): Promise<void> {
    const bytes = Buffer.concat(this.pending)
    this.pending = []
    for (let start = 0; start < bytes.length; ) {
      const { bytesWritten } = await this.file.write(bytes, start, bytes.length - start, this.written)
      start += bytesWritten
      this.written += bytesWritten
    }
  }

  async finish(): Promise<void> {
    this.takeBack()
    await this.flush()
    await this.file.truncate(this.kept)
  }
}

async function copyTransactions(
  files: AsyncIterable<string> | Iterable<string>,
  writer: LogWriter,
  { after, position = new GtidPosition(), isPast }: ExtractionRange,
): Promise<Extracted> {
  const tracker = new TransactionTracker(position)
  let offset = after
  for await (const path of files) {
    for await (const events of readEvents(path)) {
      for (const event of events) {
        if (writer.isEmpty && isFormatEvent(event)) {
          writer.add(event)
          writer.keep()
        }
        const role = tracker.take(event)
        if (role === 'none' && position.offset > offset) return { offset, reason: 'gap' }
        if (role === 'begin') writer.takeBack()
        if (role !== 'none') writer.add(event)
        if (role !== 'end' || position.offset <= offset) continue
        if (isPast?.(offset, tracker.time)) return { offset, reason: 'past' }
        writer.keep()
        offset = position.offset
      }
      await writer.flush()
    }
  }
  return { offset, reason: 'end' }
}

/**
 * Writes one binary log with the whole transactions of these files, each once and with none left out. The files may
 * overlap, as those of two servers do.
 */
export async function extractTransactions(
  files: AsyncIterable<string> | Iterable<string>,
  into: string,
  range: ExtractionRange,
): Promise<Extracted> {
  const file = await open(into, 'w', 0o600)
  try {
    const writer = new LogWriter(file)
    const extracted = await copyTransactions(files, writer, range)
    await writer.finish()
    return extracted
  } finally {
    await file.close()
  }
}
