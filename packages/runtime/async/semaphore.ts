import { DAY } from '../time.ts'

/** Lets a few pieces of work run at once. One that takes long gives up its place, so a hung one delays no other. */
export class Turnstile {
  private readonly waiting: (() => void)[] = []

  constructor(
    private free: number,
    private readonly holdMs: number,
  ) {}

  async pass<T>(work: () => Promise<T>): Promise<T> {
    if (this.free > 0) this.free -= 1
    else await new Promise<void>((resolve) => this.waiting.push(resolve))
    let holding = true
    const release = (): void => {
      if (!holding) return
      holding = false
      const next = this.waiting.shift()
      if (next) next()
      else this.free += 1
    }
    const timer = setTimeout(release, this.holdMs)
    try {
      return await work()
    } finally {
      clearTimeout(timer)
      release()
    }
  }
}

/** Work under one key takes turns, and delays no other key's. */
export class Queues {
  private readonly queues = new Map<string, { turnstile: Turnstile; length: number }>()

  lengthOf(key: string): number {
    return this.queues.get(key)?.length ?? 0
  }

  async pass<T>(key: string, work: () => Promise<T>): Promise<T> {
    const queue = this.queues.get(key) ?? { turnstile: new Turnstile(1, DAY), length: 0 }
    this.queues.set(key, queue)
    queue.length += 1
    try {
      return await queue.turnstile.pass(work)
    } finally {
      queue.length -= 1
      if (queue.length === 0) this.queues.delete(key)
    }
  }
}
