import { setImmediate } from 'node:timers/promises'
import { CompiledQuery, type Kysely } from 'kysely'

const MAX_BATCH = 100
const SAVEPOINT = CompiledQuery.raw('savepoint change')
const ROLLBACK_TO_SAVEPOINT = CompiledQuery.raw('rollback to savepoint change')
const RELEASE = CompiledQuery.raw('release savepoint change')

/**
 * These hooks run at the start and the end of each batch. All changes of the batch get the value that `begin` returns.
 */
export interface BatchHooks<Tables, Shared> {
  begin(db: Kysely<Tables>): Promise<Shared>
  end(db: Kysely<Tables>, shared: Shared): Promise<void>
}

interface Job<Tables, Shared> {
  /** Makes the change, and returns a function that resolves the caller's promise. That is called after the commit. */
  run(db: Kysely<Tables>, shared: Shared): Promise<() => void>
  reject(error: unknown): void
}

/** Runs changes one after the other. Changes that arrive together share one commit, and so one fsync. */
export class GroupCommit<Tables, Shared = undefined> {
  private readonly queue: Job<Tables, Shared>[] = []
  private draining: Promise<void> | undefined

  constructor(
    private readonly db: Kysely<Tables>,
    private readonly batching?: BatchHooks<Tables, Shared>,
  ) {}

  /**
   * Returns once the change is on disk. If `work` throws, its whole change is undone. It must wait for nothing but the
   * database, because every other change waits for it.
   */
  write<T>(work: (db: Kysely<Tables>, shared: Shared) => Promise<T>): Promise<T> {
    return new Promise((resolve, reject) => {
      const run = async (db: Kysely<Tables>, shared: Shared): Promise<() => void> => {
        const result = await work(db, shared)
        return () => resolve(result)
      }
      this.queue.push({ run, reject })
      this.draining ??= this.drain()
    })
  }

  async finish(): Promise<void> {
    await this.draining
  }

  private async drain(): Promise<void> {
    while (this.queue.length > 0) {
      // This pause lets the calls that have already arrived join the batch.
      await setImmediate()
      const jobs = this.queue.splice(0, MAX_BATCH)
      try {
        for (const finish of await this.db.transaction().execute((db) => this.runBatch(db, jobs))) finish()
      } catch (error) {
        for (const job of jobs) job.reject(error)
      }
    }
    this.draining = undefined
  }

  /**
   * Returns the functions that settle the callers' promises after the commit. A rejection waits for the commit too,
   * since it may rest on an earlier change of the batch.
   */
  private async runBatch(db: Kysely<Tables>, jobs: readonly Job<Tables, Shared>[]): Promise<(() => void)[]> {
    const shared = (await this.batching?.begin(db)) as Shared
    const finishes: (() => void)[] = []
    for (const job of jobs) {
      await db.executeQuery(SAVEPOINT)
      try {
        finishes.push(await job.run(db, shared))
      } catch (error) {
        // On a full disk SQLite has already undone the whole batch, and the first error is the one that says why.
        await db.executeQuery(ROLLBACK_TO_SAVEPOINT).catch(() => Promise.reject(error))
        finishes.push(() => job.reject(error))
      }
      await db.executeQuery(RELEASE)
    }
    await this.batching?.end(db, shared)
    return finishes
  }
}
