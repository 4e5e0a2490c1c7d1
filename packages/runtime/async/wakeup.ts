import type { ServerResponse } from 'node:http'

/** Wakes one waiter. A ring while nobody waits is kept for the next wait, so none is lost. */
export class Alarm {
  private rung = false
  private wake: (() => void) | undefined

  ring(): void {
    this.rung = true
    this.wake?.()
  }

  async wait(ms: number, signal?: AbortSignal): Promise<void> {
    if (!this.rung && !signal?.aborted) {
      const end = (): void => this.wake?.()
      const timer = setTimeout(end, ms)
      signal?.addEventListener('abort', end)
      await new Promise<void>((resolve) => {
        this.wake = resolve
      })
      clearTimeout(timer)
      signal?.removeEventListener('abort', end)
    }
    this.rung = false
    this.wake = undefined
  }
}

export interface LongPoll<T> {
  read: () => Promise<T>
  hasNews: (value: T) => boolean
  waitMs: number
  departure: AbortSignal
}

/** Aborts when the caller hangs up, also if it has already. */
export function departureOf({ raw }: { raw: ServerResponse }): AbortSignal {
  if (raw.req.socket.destroyed) return AbortSignal.abort()
  const departure = new AbortController()
  raw.once('close', () => departure.abort())
  return departure.signal
}

/** The server's half of long polls: readers wait on a topic, and writers announce it. */
export class Topics {
  private readonly waiting = new Map<string, Set<Alarm>>()
  private closed = false

  get polls(): number {
    return [...this.waiting.values()].reduce((sum, alarms) => sum + alarms.size, 0)
  }

  announce(topic: string): void {
    for (const alarm of this.waiting.get(topic) ?? []) alarm.ring()
  }

  announceAll(): void {
    for (const topic of this.waiting.keys()) this.announce(topic)
  }

  async poll<T>(topic: string, { read, hasNews, waitMs, departure }: LongPoll<T>): Promise<T> {
    const alarm = new Alarm()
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
