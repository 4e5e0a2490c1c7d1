import { Topics } from '#runtime/alarm'
import { openDatabase } from '#runtime/database'
import { type Database, migrations, type Tables } from './tables.ts'

/** One transaction that changes the desired state. */
export class Change {
  /** The computers to wake once this is committed. */
  readonly woken = new Set<string>()
  private ownRevision: number | undefined

  constructor(
    readonly db: Database,
    readonly now: number,
  ) {}

  /** Never gives a value twice. */
  async count(name: string, atLeast = 1): Promise<number> {
    const last = await this.db.selectFrom('counters').select('value').where('name', '=', name).executeTakeFirst()
    const value = Math.max((last?.value ?? 0) + 1, atLeast)
    await this.db
      .insertInto('counters')
      .values({ name, value })
      .onConflict((conflict) => conflict.column('name').doUpdateSet({ value }))
      .execute()
    return value
  }

  /** Higher than that of every earlier change, and close to the time in microseconds, as SlapOS nodes expect. */
  async revision(): Promise<number> {
    this.ownRevision ??= await this.count('revision', this.now * 1000)
    return this.ownRevision
  }

  wake(computer: string | null): void {
    if (computer) this.woken.add(computer)
  }
}

export class Store {
  readonly topics = new Topics()

  private constructor(private readonly db: Database) {}

  static async open(path: string): Promise<Store> {
    return new Store(await openDatabase<Tables>(path, migrations))
  }

  /** Reads from one snapshot. */
  read<T>(work: (db: Database) => Promise<T>): Promise<T> {
    return this.db.transaction().execute(work)
  }

  /** Returns once the change is on disk. A throw undoes all of it. */
  async write<T>(work: (change: Change) => Promise<T>): Promise<T> {
    const { result, woken } = await this.db.transaction().execute(async (transaction) => {
      const change = new Change(transaction, Date.now())
      return { result: await work(change), woken: change.woken }
    })
    for (const computer of woken) this.topics.announce(computer)
    return result
  }

  close(): Promise<void> {
    return this.db.destroy()
  }
}
