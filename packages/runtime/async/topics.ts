import { Wakeup } from './wakeup.ts'

export interface LongPoll<T> {
  read: () => Promise<T>
  hasNews: (value: T) => boolean
  waitMs: number
  disconnected: AbortSignal
}

/** The server's half of long polls: readers wait on a topic, and writers announce it. */
export class Topics {
  private readonly waiting = new Map<string, Set<Wakeup>>()
  private closed = false

  get polls(): number {
    return [...this.waiting.values()].reduce((sum, alarms) => sum + alarms.size, 0)
  }

  announce(topic: string): void {
    for (const alarm of this.waiting.get(topic) ?? []) alarm.notify()
  }

  announceAll(): void {
    for (const topic of this.waiting.keys()) this.announce(topic)
  }

  async poll<T>(topic: string, { read, hasNews, waitMs, disconnected: departure }: LongPoll<T>): Promise<T> {
    const alarm = new Wakeup()
    const alarms = this.waiting.get(topic) ?? new Set()
    this.waiting.set(topic, alarms.add(alarm))
    const deadline = performance.now() + waitMs
    try {
      for (;;) {
        const value = await read()
        const left = deadline - performance.now()
        if (hasNews(value) || left <= 0 || this.closed) return value
        await alarm.wait(left, departure)
        if (departure.aborted) return value
      }
    } finally {
      alarms.delete(alarm)
      if (alarms.size === 0) this.waiting.delete(topic)
    }
  }

  /** Ends every poll, so that a server can shut down at once. */
  close(): void {
    this.closed = true
    this.announceAll()
  }
}
