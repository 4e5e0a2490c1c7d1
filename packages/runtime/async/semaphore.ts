/**
 * Limits how many tasks run at once. A task loses its permit after `maxHoldMs` and runs on without it, so a task that
 * hangs cannot block the others for ever.
 */
export class Semaphore {
  private readonly waiting: (() => void)[] = []

  constructor(
    private permits: number,
    private readonly maxHoldMs: number,
  ) {}

  async run<T>(work: () => Promise<T>): Promise<T> {
    if (this.permits > 0) this.permits -= 1
    else await new Promise<void>((resolve) => this.waiting.push(resolve))
    let hasPermit = true
    const release = (): void => {
      if (!hasPermit) return
      hasPermit = false
      const next = this.waiting.shift()
      if (next) next()
      else this.permits += 1
    }
    const timer = setTimeout(release, this.maxHoldMs)
    try {
      return await work()
    } finally {
      clearTimeout(timer)
      release()
    }
  }
}
