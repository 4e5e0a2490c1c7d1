import { DAY } from '../time.ts'
import { Turnstile } from './semaphore.ts'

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
