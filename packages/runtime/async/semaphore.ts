/** Lets a few pieces of work run at once. One that takes long gives up its place, so a hung one delays no other. */
export class Semaphore {
  private readonly waiting: (() => void)[] = []

  constructor(
    private free: number,
    private readonly holdMs: number,
  ) {}

  async run<T>(work: () => Promise<T>): Promise<T> {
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
