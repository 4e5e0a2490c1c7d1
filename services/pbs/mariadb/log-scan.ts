import { MAGIC, readEvents, TransactionTracker } from './binlog.ts'
import { GtidPosition } from './gtids.ts'

/** What one file of a binary log holds. A file that grows is read only from where the last scan ended. */
export class LogScan {
  /** The file holds the transactions after `start`, up to `offset`. Both are 0 until it has said where it begins. */
  start = 0
  /** The time of its last transaction. */
  time: number | undefined
  private readonly tracker = new TransactionTracker(new GtidPosition())
  private bytes = MAGIC.length

  constructor(readonly path: string) {}

  get offset(): number {
    return this.tracker.position.offset
  }

  /** Reads what is new, and returns whether there was any. Only one call may run at a time. */
  async advance(): Promise<boolean> {
    const before = this.bytes
    for await (const events of readEvents(this.path, before)) {
      for (const event of events) {
        if (this.tracker.take(event) === 'end') this.time = this.tracker.time
        if (this.time === undefined) this.start = this.offset
        this.bytes += event.length
      }
    }
    return this.bytes > before
  }
}

export async function scanFile(path: string): Promise<LogScan> {
  const scan = new LogScan(path)
  await scan.advance()
  return scan
}
