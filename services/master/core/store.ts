import { Topics } from '#runtime/alarm'
import { Commits } from '#runtime/commits'
import { openDatabase } from '#runtime/database'
import { UserError } from '#runtime/errors'
import { prepared } from '#runtime/prepared'
import { type Caller, identify } from './callers.ts'
import { Change, type Snapshot } from './change.ts'
import { migrations } from './migrations.ts'
import type { Database, Tables } from './tables.ts'

interface Batch {
  now: number
  stored: ReadonlyMap<string, number>
  counters: ReadonlyMap<string, number>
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

async function saveCounters(db: Database, { stored, counters }: Batch): Promise<void> {
  for (const [name, value] of counters) if (value !== stored.get(name)) await saveCounter(db, { name, value })
}

/** The master's state, read and changed in the name of a caller. */
export class Store {
  readonly topics = new Topics()
  private readonly commits: Commits<Tables, Batch>

  private constructor(
    private readonly db: Database,
    readonly clock: () => number,
  ) {
    async function begin(transaction: Database): Promise<Batch> {
      const stored = await loadCounters(transaction)
      return { now: clock(), stored, counters: stored }
    }
    this.commits = new Commits(db, { begin, end: saveCounters })
  }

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
  async write<T>(caller: Caller, work: (change: Change) => Promise<T>): Promise<T> {
    const { result, woken } = await this.commits.write(async (db, batch) => {
      const change = new Change(db, batch.now, await confirm(db, caller, batch.now), new Map(batch.counters))
      const done = { result: await work(change), woken: change.woken }
      batch.counters = change.counters
      return done
    })
    for (const topic of woken) this.topics.announce(topic)
    return result
  }

  async close(): Promise<void> {
    await this.commits.finish()
    await this.db.destroy()
  }
}
