import { Wakeup } from './wakeup.ts'

export interface LongPoll<T> {
  read: () => Promise<T>
  hasNews: (value: T) => boolean
  waitMs: number
  disconnected: AbortSignal
}

/** The server's half of long polling: readers wait on a topic, and writers announce that it has changed. */
export class Topics {
  private readonly waiting = new Map<string, Set<Wakeup>>()
  private closed = false

  get pollCount(): number {
    return [...this.waiting.values()].reduce((sum, wakeups) => sum + wakeups.size, 0)
  }

  announce(topic: string): void {
    for (const wakeup of this.waiting.get(topic) ?? []) wakeup.notify()
  }

  announceAll(): void {
    for (const topic of this.waiting.keys()) this.announce(topic)
  }

  /** Reads again after each announcement, until there is news, the wait is over or the client has gone. */
  async poll<T>(topic: string, { read, hasNews, waitMs, disconnected }: LongPoll<T>): Promise<T> {
    const wakeup = new Wakeup()
    const wakeups = this.waiting.get(topic) ?? new Set()
    this.waiting.set(topic, wakeups.add(wakeup))
    const deadline = performance.now() + waitMs
    try {
      for (;;) {
        const value = await read()
        const left = deadline - performance.now()
        if (hasNews(value) || left <= 0 || this.closed) return value
        await wakeup.wait(left, disconnected)
        if (disconnected.aborted) return value
      }
    } finally {
      wakeups.delete(wakeup)
      if (wakeups.size === 0) this.waiting.delete(topic)
    }
  }

  /** Ends every poll, so that a server can shut down at once. */
  close(): void {
    this.closed = true
    this.announceAll()
  }
}
