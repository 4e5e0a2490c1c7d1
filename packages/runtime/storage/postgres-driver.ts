import { CompiledQuery, type DatabaseConnection, type Driver, type QueryResult, type TransactionSettings } from 'kysely'
import pg from 'pg'
import { SELECT_FORMAT } from './migrations.ts'
import { clientSettings, explainFailure, isRefusal } from './postgres-client.ts'
import { refuseNewerFormat } from './state-file.ts'
import { withoutPassword } from './url.ts'

const MAX_NAMED_STATEMENTS = 500

/** The writers of all replicas take turns, as under SQLite. One that is paused or cut off loses its turn. */
const BEGIN_WRITING = `begin isolation level read committed;
  set local idle_in_transaction_session_timeout = '5s';
  lock table format in exclusive mode;
  ${SELECT_FORMAT}`
const BEGIN_READING = 'begin isolation level repeatable read read only'
const ENSURE_DURABILITY = `select set_config('synchronous_commit', 'on', false)
  where current_setting('synchronous_commit') = 'off'`

class Session implements DatabaseConnection {
  isBroken = false
  private readonly names = new Map<string, string>()

  constructor(readonly client: pg.PoolClient) {
    client.on('error', () => {
      this.isBroken = true
    })
  }

  /** Returns the result of its last statement. */
  async send(query: pg.QueryConfig): Promise<pg.QueryResult> {
    try {
      if (this.isBroken) throw new Error('the connection was lost')
      const result = await this.client.query(query)
      return Array.isArray(result) ? result.at(-1) : result
    } catch (error) {
      this.isBroken ||= !isRefusal(error)
      throw explainFailure(error)
    }
  }

  async executeQuery<Row>({ sql: text, parameters }: CompiledQuery): Promise<QueryResult<Row>> {
    const name = parameters.length > 0 ? this.nameOf(text) : undefined
    const { rows, rowCount } = await this.send({ text, name, values: [...parameters] })
    return { rows, numAffectedRows: BigInt(rowCount ?? 0) }
  }

  /** Only within a transaction. */
  async *streamQuery<Row>({ sql, parameters }: CompiledQuery, size = 100): AsyncIterableIterator<QueryResult<Row>> {
    await this.send({ text: `declare stream no scroll cursor for ${sql}`, values: [...parameters] })
    for (;;) {
      const { rows } = await this.send({ text: `fetch ${size} from stream` })
      if (rows.length === 0) break
      yield { rows }
    }
    await this.send({ text: 'close stream' })
  }

  /** The server plans a named statement only once. */
  private nameOf(text: string): string | undefined {
    if (!this.names.has(text) && this.names.size < MAX_NAMED_STATEMENTS) this.names.set(text, `s${this.names.size}`)
    return this.names.get(text)
  }
}

export interface PostgresPlace {
  url: string
  schema: string
  /** The newest format that this program knows. */
  supported: number
}

/** Gives transactions the guarantees that they have under SQLite, and outlives a restart of the server. */
export class PostgresDriver implements Driver {
  private readonly pool: pg.Pool
  private readonly sessions = new WeakMap<pg.PoolClient, Session>()

  constructor(private readonly place: PostgresPlace) {
    // The pool drops an idle connection that fails, and the next query makes another.
    this.pool = new pg.Pool(clientSettings(place.url)).on('error', () => undefined)
  }

  async init(): Promise<void> {}

  async acquireConnection(): Promise<Session> {
    const client = await this.pool.connect().catch((error) => Promise.reject(explainFailure(error)))
    const known = this.sessions.get(client)
    if (known) return known
    const session = new Session(client)
    try {
      await session.send({ text: `set search_path = ${this.place.schema}; ${ENSURE_DURABILITY}` })
    } catch (error) {
      client.release(true)
      throw error
    }
    this.sessions.set(client, session)
    return session
  }

  async beginTransaction(session: Session, { accessMode }: TransactionSettings): Promise<void> {
    if (accessMode === 'read only') return void (await session.send({ text: BEGIN_READING }))
    try {
      const { rows } = await session.send({ text: BEGIN_WRITING })
      // A newer replica may have migrated it since this one started.
      refuseNewerFormat(withoutPassword(this.place.url), rows[0].version, this.place.supported)
    } catch (error) {
      await this.rollbackTransaction(session)
      throw error
    }
  }

  async commitTransaction(session: Session): Promise<void> {
    const { command } = await session.send({ text: 'commit' })
    if (command !== 'COMMIT') throw new Error('The transaction was rolled back, after an error that was ignored')
  }

  /** If it fails, closing the connection does the same. */
  async rollbackTransaction(session: Session): Promise<void> {
    await session.executeQuery(CompiledQuery.raw('rollback')).catch(() => {
      session.isBroken = true
    })
  }

  async releaseConnection(session: Session): Promise<void> {
    session.client.release(session.isBroken)
  }

  destroy(): Promise<void> {
    return this.pool.end()
  }
}
