import { DAY } from '../time.ts'
import { Semaphore } from './semaphore.ts'

/** A mutex for each key: tasks with the same key run one at a time, and do not delay those with other keys. */
export class KeyedMutex {
  private readonly queues = new Map<string, { semaphore: Semaphore; length: number }>()

  /** Returns how many tasks are running or waiting under the key. */
  queueLength(key: string): number {
    return this.queues.get(key)?.length ?? 0
  }

  async run<T>(key: string, work: () => Promise<T>): Promise<T> {
    const queue = this.queues.get(key) ?? { semaphore: new Semaphore(1, DAY), length: 0 }
    this.queues.set(key, queue)
    queue.length += 1
    try {
      return await queue.semaphore.run(work)
    } finally {
      queue.length -= 1
      if (queue.length === 0) this.queues.delete(key)
    }
  }
}
