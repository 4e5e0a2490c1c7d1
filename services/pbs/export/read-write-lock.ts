import { Wakeup } from '#runtime/async/wakeup'
import { HOUR } from '#runtime/time'

/**
 * The read-write lock on an export's backup folder. Each pull is a reader, and each export is a writer.
 *
 * A writer waits for the readers. But once one PBS has the version, the remaining readers get only `graceMs` and are
 * then cut off, so that a slow PBS delays no backup. Such a PBS resumes with the next version.
 */
export class ReadWriteLock {
  private readonly readers = new Set<AbortController>()
  private readonly readerLeft = new Wakeup()
  private lastWrite: Promise<unknown> = Promise.resolve()
  private writing: Promise<unknown> | undefined
  private isDelivered = false

  constructor(private readonly graceMs: number) {}

  async read<T>(work: (cutOff: AbortSignal) => Promise<T>): Promise<T> {
    while (this.writing) await this.writing
    const reader = new AbortController()
    this.readers.add(reader)
    try {
      return await work(reader.signal)
    } finally {
      this.readers.delete(reader)
      this.readerLeft.notify()
    }
  }

  /** Records that a PBS has the present version, which lets a waiting writer cut off the other readers. */
  markDelivered(): void {
    this.isDelivered = true
    this.readerLeft.notify()
  }

  write<T>(work: () => Promise<T>): Promise<T> {
    const result = this.lastWrite.then(() => this.writeExclusively(work))
    this.lastWrite = result.catch(() => undefined)
    return result
  }

  /** Resolves when all earlier readers and writers are done. */
  drained(): Promise<void> {
    return this.write(async () => undefined)
  }

  private async writeExclusively<T>(work: () => Promise<T>): Promise<T> {
    let deadline: number | undefined
    while (this.readers.size > 0) {
      if (this.isDelivered) deadline ??= performance.now() + this.graceMs
      const remainingMs = deadline === undefined ? HOUR : deadline - performance.now()
      if (remainingMs <= 0) for (const reader of this.readers) reader.abort()
      await this.readerLeft.wait(remainingMs > 0 ? remainingMs : this.graceMs)
    }
    this.isDelivered = false
    const result = work().finally(() => {
      this.writing = undefined
    })
    this.writing = result.catch(() => undefined)
    return result
  }
}
