import { setImmediate } from 'node:timers/promises'
import { CompiledQuery } from 'kysely'
import { Topics } from '#runtime/alarm'
import { openDatabase } from '#runtime/database'
import { UserError } from '#runtime/errors'
import { prepared } from '#runtime/prepared'
import { type Caller, identify } from './callers.ts'
import { Change, type Snapshot } from './change.ts'
import { migrations } from './migrations.ts'
import type { Database, Tables } from './tables.ts'

const MAX_BATCH = 100
const SAVEPOINT = CompiledQuery.raw('savepoint change')
const UNDO = CompiledQuery.raw('rollback to savepoint change')
const RELEASE = CompiledQuery.raw('release savepoint change')

interface Job {
  caller: Caller
  /** Returns what tells the caller, once the change is on disk. */
  run(change: Change): Promise<() => void>
  reject(error: unknown): void
}

/** A body can take long to arrive, and a poll to end. A credential that was revoked meanwhile no longer counts. */
async function confirm(db: Database, caller: Caller, now: number): Promise<Caller> {
  if (!caller.credential) return caller
  const current = await identify(db, caller.credential.hash, now)
  if (current?.role === caller.role) return current
  throw new UserError({
    code: 'UNAUTHENTICATED',
    status: 401,
    message: 'Your credentials were revoked or changed during this call.',
    remedy: 'Call again with current ones.',
  })
}

const allCounters = prepared((db: Database) => db.selectFrom('counters').selectAll())

const saveCounter = prepared((db: Database, counter: Tables['counters']) =>
  db
    .insertInto('counters')
    .values(counter)
    .onConflict((conflict) => conflict.column('name').doUpdateSet({ value: counter.value })),
)

async function loadCounters(db: Database): Promise<Map<string, number>> {
  const rows = await allCounters(db, {})
  return new Map(rows.map(({ name, value }) => [name, value]))
}

/** Runs changes one after the other. Those that arrive together share one commit, and so one fsync. */
export class Store {
  readonly topics = new Topics()
  private readonly queue: Job[] = []
  private draining: Promise<void> | undefined

  private constructor(
    private readonly db: Database,
    readonly clock: () => number,
  ) {}

  static async open(path: string, clock: () => number = Date.now): Promise<Store> {
    return new Store(await openDatabase<Tables>(path, migrations), clock)
  }

  identify(hash: string): Promise<Caller | undefined> {
    return identify(this.db, hash, this.clock())
  }

  read<T>(caller: Caller, work: (snapshot: Snapshot) => Promise<T>): Promise<T> {
    return this.db.transaction().execute(async (db) => {
      const now = this.clock()
      return work({ db, now, caller: await confirm(db, caller, now) })
    })
  }

  /** Returns once the change is on disk. A throw undoes all of it. `work` must wait for nothing but the database. */
  write<T>(caller: Caller, work: (change: Change) => Promise<T>): Promise<T> {
    return new Promise((resolve, reject) => {
      const run = async (change: Change): Promise<() => void> => {
        const result = await work(change)
        return () => resolve(result)
      }
      this.queue.push({ caller, run, reject })
      this.draining ??= this.drain()
    })
  }

  async close(): Promise<void> {
    await this.draining
    await this.db.destroy()
  }

  private async drain(): Promise<void> {
    while (this.queue.length > 0) {
      // Lets the calls that have already arrived join the batch.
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

  /** Returns what to do after the commit. A refusal waits for it too, since it may rest on an earlier change. */
  private async runBatch(db: Database, jobs: readonly Job[]): Promise<(() => void)[]> {
    const now = this.clock()
    const stored = await loadCounters(db)
    const finishes: (() => void)[] = []
    const woken = new Set<string>()
    let counters = stored
    for (const job of jobs) {
      await db.executeQuery(SAVEPOINT)
      try {
        const change = new Change(db, now, await confirm(db, job.caller, now), new Map(counters))
        finishes.push(await job.run(change))
        counters = change.counters
        for (const topic of change.woken) woken.add(topic)
      } catch (error) {
        // On a full disk SQLite has already undone the whole batch, and the first error is the one that says why.
        await db.executeQuery(UNDO).catch(() => Promise.reject(error))
        finishes.push(() => job.reject(error))
      }
      await db.executeQuery(RELEASE)
    }
    for (const [name, value] of counters) if (value !== stored.get(name)) await saveCounter(db, { name, value })
    return [...finishes, ...[...woken].map((topic) => () => this.topics.announce(topic))]
  }
}
