import type { Topics } from '#runtime/async/topics'
import { UserError } from '#runtime/errors'
import { GroupCommit } from '#runtime/storage/group-commit'
import type { Storage } from '#runtime/storage/storage'
import { type Caller, type CredentialPurpose, identifyCaller } from './callers.ts'
import { Change, type Snapshot } from './change.ts'
import { loadCounters, saveCounters } from './counters.ts'
import type { SecretKey } from './secret-key.ts'
import type { MasterDatabase, MasterTables } from './tables.ts'

interface Batch {
  now: number
  stored: ReadonlyMap<string, number>
  counters: ReadonlyMap<string, number>
  woken: Set<string>
}

/** Checks the caller's credential again, since it may have been revoked while a body arrived or a poll waited. */
async function reauthenticate(db: MasterDatabase, caller: Caller, now: number): Promise<Caller> {
  if (!caller.credential) return caller
  const current = await identifyCaller(db, caller.credential.hash, now, caller.credential.purpose)
  if (current?.role === caller.role) return current
  throw new UserError({
    code: 'UNAUTHENTICATED',
    status: 401,
    message: 'Your credentials were revoked or changed during this call.',
    remedy: 'Call again with current ones.',
  })
}

/** The master's state, read and changed in the name of a caller. */
export class Store {
  readonly topics: Topics
  private readonly commits: GroupCommit<MasterTables, Batch>

  constructor(
    readonly storage: Storage<MasterTables>,
    private readonly secretKey: SecretKey,
    readonly clock: () => number = Date.now,
  ) {
    async function begin(db: MasterDatabase): Promise<Batch> {
      const stored = await loadCounters(db)
      return { now: clock(), stored, counters: stored, woken: new Set() }
    }
    async function end(db: MasterDatabase, batch: Batch): Promise<void> {
      await saveCounters(db, batch.stored, batch.counters)
      await storage.announce(db, [...batch.woken])
    }
    this.topics = storage.topics
    this.commits = new GroupCommit(storage.db, { begin, end })
  }

  identify(hash: string, purpose: CredentialPurpose = 'any'): Promise<Caller | undefined> {
    return identifyCaller(this.storage.db, hash, this.clock(), purpose)
  }

  read<T>(caller: Caller, work: (snapshot: Snapshot) => Promise<T>): Promise<T> {
    return this.storage.read(async (db) => {
      const now = this.clock()
      return work({ db, now, caller: await reauthenticate(db, caller, now), secretKey: this.secretKey })
    })
  }

  /**
   * Runs a change, and returns once it is on disk. A throw undoes all of it. Changes run one after the other, so `work`
   * must wait for nothing but the database.
   */
  write<T>(caller: Caller, work: (change: Change) => Promise<T>): Promise<T> {
    return this.commits.write(async (db, batch) => {
      const current = await reauthenticate(db, caller, batch.now)
      const change = new Change(db, batch.now, current, new Map(batch.counters), this.secretKey)
      const result = await work(change)
      batch.counters = change.counters
      for (const topic of change.woken) batch.woken.add(topic)
      return result
    })
  }

  async close(): Promise<void> {
    await this.commits.finish()
    await this.storage.close()
  }
}
