import type { Kysely } from 'kysely'
import { Topics } from '../async/topics.ts'
import type { Logger } from '../log.ts'
import { StorageLocation, type StorageOptions, type StorageSchema } from './location.ts'
import { migrated } from './migrations.ts'

export interface Listener {
  hear(message: string): void
  /** Messages may have been missed. */
  catchUp(): void
}

export interface Bus {
  send<Tables>(db: Kysely<Tables>, message: string): Promise<void>
  stop(): Promise<void>
}

/** SQLite has one connection, so whoever is woken reads only after the sender's commit. */
function localBus(listener: Listener): Bus {
  return { send: async (_db, message) => listener.hear(message), stop: async () => undefined }
}

async function openBus({ url, label }: StorageLocation, listener: Listener, log: Logger): Promise<Bus> {
  if (!url) return localBus(listener)
  const bus = new (await import('./postgres-bus.ts')).PostgresBus(url, label, listener, log)
  await bus.started
  return bus
}

type Handlers = Map<string, (body: never) => void>

/** A database, and the messages between the replicas that share it. Its writing transactions run one at a time. */
export class Storage<Tables> {
  private constructor(
    readonly db: Kysely<Tables>,
    readonly topics: Topics,
    private readonly bus: Bus,
    private readonly handlers: Handlers,
  ) {
    this.subscribe('topics', (names: string[]) => {
      for (const name of names) topics.announce(name)
    })
  }

  static async open<Tables>(schema: StorageSchema, options: StorageOptions, log: Logger): Promise<Storage<Tables>> {
    const place = await StorageLocation.of(schema, options)
    const db = await migrated(await place.connect<Tables>(), place.name, schema.migrations)
    await place.remember()
    const topics = new Topics()
    const handlers: Handlers = new Map()
    function hear(message: string): void {
      const [subject, body] = JSON.parse(message)
      handlers.get(subject)?.(body as never)
    }
    return new Storage(db, topics, await openBus(place, { hear, catchUp: () => topics.announceAll() }, log), handlers)
  }

  /** All its queries see the same moment. */
  read<T>(work: (db: Kysely<Tables>) => Promise<T>): Promise<T> {
    return this.db.transaction().setAccessMode('read only').execute(work)
  }

  /** Wakes these topics' long polls on every replica, once the transaction is committed. */
  async announce(transaction: Kysely<Tables>, topics: readonly string[]): Promise<void> {
    if (topics.length > 0) await this.broadcast('topics', topics, transaction)
  }

  /** Reaches the subscriber on every replica that is connected, this one too. Nothing is stored. */
  broadcast(subject: string, body: unknown, db = this.db): Promise<void> {
    return this.bus.send(db, JSON.stringify([subject, body]))
  }

  subscribe<Body>(subject: string, handler: (body: Body) => void): void {
    this.handlers.set(subject, handler)
  }

  async close(): Promise<void> {
    await this.bus.stop()
    await this.db.destroy()
  }
}
