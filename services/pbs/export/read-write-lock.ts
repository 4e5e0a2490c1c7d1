import { Wakeup } from '#runtime/async/wakeup'
import { HOUR } from '#runtime/time'

/**
 * Keeps the backup folder still while it is pulled. An export waits for the pulls under way. But once one PBS has the
 * version, the slower ones get only a short grace, so that they delay nobody. They resume with the next version.
 */
export class Stillness {
  private readonly pulls = new Set<AbortController>()
  private readonly pullEnded = new Wakeup()
  private lastWrite: Promise<unknown> = Promise.resolve()
  private writing: Promise<unknown> | undefined
  private isDelivered = false

  constructor(private readonly graceMs: number) {}

  async read(work: (cutOff: AbortSignal) => Promise<void>): Promise<void> {
    while (this.writing) await this.writing
    const pull = new AbortController()
    this.pulls.add(pull)
    try {
      await work(pull.signal)
    } finally {
      this.pulls.delete(pull)
      this.pullEnded.notify()
    }
  }

  /** A PBS has the present version. */
  markDelivered(): void {
    this.isDelivered = true
    this.pullEnded.notify()
  }

  write<T>(work: () => Promise<T>): Promise<T> {
    const result = this.lastWrite.then(() => this.writeAlone(work))
    this.lastWrite = result.catch(() => undefined)
    return result
  }

  /** Resolves when all who came so far are done. */
  drained(): Promise<void> {
    return this.write(async () => undefined)
  }

  private async writeAlone<T>(work: () => Promise<T>): Promise<T> {
    let deadline: number | undefined
    while (this.pulls.size > 0) {
      if (this.isDelivered) deadline ??= performance.now() + this.graceMs
      const left = deadline === undefined ? HOUR : deadline - performance.now()
      if (left <= 0) for (const pull of this.pulls) pull.abort()
      await this.pullEnded.wait(left > 0 ? left : this.graceMs)
    }
    this.isDelivered = false
    const result = work().finally(() => {
      this.writing = undefined
    })
    this.writing = result.catch(() => undefined)
    return result
  }
}
