import { DAY } from '../time.ts'
import { Semaphore } from './semaphore.ts'

/** Work under one key takes turns, and delays no other key's. */
export class KeyedMutex {
  private readonly queues = new Map<string, { turnstile: Semaphore; length: number }>()

  lengthOf(key: string): number {
    return this.queues.get(key)?.length ?? 0
  }

  async run<T>(key: string, work: () => Promise<T>): Promise<T> {
    const queue = this.queues.get(key) ?? { turnstile: new Semaphore(1, DAY), length: 0 }
    this.queues.set(key, queue)
    queue.length += 1
    try {
      return await queue.turnstile.run(work)
    } finally {
      queue.length -= 1
      if (queue.length === 0) this.queues.delete(key)
    }
  }
}
