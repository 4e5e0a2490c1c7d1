import { CompiledQuery, type DatabaseConnection, type Driver, type QueryResult, type TransactionSettings } from 'kysely'
import pg from 'pg'
import { SELECT_FORMAT } from './migrations.ts'
import { clientSettings, isStatementError, translatePostgresError } from './postgres-client.ts'
import { refuseNewerFormat } from './state-file.ts'
import { withoutPassword } from './url.ts'

const MAX_NAMED_STATEMENTS = 500

/**
 * The table lock makes the writers of all replicas run one at a time, as under SQLite. The timeout takes the lock from
 * a writer that is paused or cut off.
 */
const BEGIN_WRITING = `begin isolation level read committed;
  set local idle_in_transaction_session_timeout = '5s';
  lock table format in exclusive mode;
  ${SELECT_FORMAT}`
const BEGIN_READING = 'begin isolation level repeatable read read only'
const ENSURE_DURABILITY = `select set_config('synchronous_commit', 'on', false)
  where current_setting('synchronous_commit') = 'off'`

class PostgresConnection implements DatabaseConnection {
  isBroken = false
  private readonly names = new Map<string, string>()

  constructor(readonly client: pg.PoolClient) {
    client.on('error', () => {
      this.isBroken = true
    })
  }

  /** Returns the result of the query's last statement. */
  async send(query: pg.QueryConfig): Promise<pg.QueryResult> {
    try {
      if (this.isBroken) throw new Error('the connection was lost')
      const result = await this.client.query(query)
      return Array.isArray(result) ? result.at(-1) : result
    } catch (error) {
      this.isBroken ||= !isStatementError(error)
      throw translatePostgresError(error)
    }
  }

  async executeQuery<Row>({ sql: text, parameters }: CompiledQuery): Promise<QueryResult<Row>> {
    const name = parameters.length > 0 ? this.statementName(text) : undefined
    const { rows, rowCount } = await this.send({ text, name, values: [...parameters] })
    return { rows, numAffectedRows: BigInt(rowCount ?? 0) }
  }

  /** Streams through a cursor, and so works only within a transaction. */
  async *streamQuery<Row>({ sql, parameters }: CompiledQuery, size = 100): AsyncIterableIterator<QueryResult<Row>> {
    await this.send({ text: `declare stream no scroll cursor for ${sql}`, values: [...parameters] })
    for (;;) {
      const { rows } = await this.send({ text: `fetch ${size} from stream` })
      if (rows.length === 0) break
      yield { rows }
    }
    await this.send({ text: 'close stream' })
  }

  /** Returns a name for the statement, so that the server parses it only once. */
  private statementName(text: string): string | undefined {
    if (!this.names.has(text) && this.names.size < MAX_NAMED_STATEMENTS) this.names.set(text, `s${this.names.size}`)
    return this.names.get(text)
  }
}

export interface PostgresOptions {
  url: string
  schema: string
  /** This is the newest format that the program knows. */
  supported: number
}

/**
 * A Kysely driver that gives transactions the guarantees that they have under SQLite, and outlives a restart of the
 * server.
 */
export class PostgresDriver implements Driver {
  private readonly pool: pg.Pool
  private readonly connections = new WeakMap<pg.PoolClient, PostgresConnection>()

  constructor(private readonly options: PostgresOptions) {
    // The pool drops an idle connection that fails, and the next query makes another.
    this.pool = new pg.Pool(clientSettings(options.url)).on('error', () => undefined)
  }

  async init(): Promise<void> {}

  async acquireConnection(): Promise<PostgresConnection> {
    const client = await this.pool.connect().catch((error) => Promise.reject(translatePostgresError(error)))
    const known = this.connections.get(client)
    if (known) return known
    const connection = new PostgresConnection(client)
    try {
      await connection.send({ text: `set search_path = ${this.options.schema}; ${ENSURE_DURABILITY}` })
    } catch (error) {
      client.release(true)
      throw error
    }
    this.connections.set(client, connection)
    return connection
  }

  async beginTransaction(connection: PostgresConnection, { accessMode }: TransactionSettings): Promise<void> {
    if (accessMode === 'read only') return void (await connection.send({ text: BEGIN_READING }))
    try {
      const { rows } = await connection.send({ text: BEGIN_WRITING })
      // A newer replica may have migrated the database since this replica started.
      refuseNewerFormat(withoutPassword(this.options.url), rows[0].version, this.options.supported)
    } catch (error) {
      await this.rollbackTransaction(connection)
      throw error
    }
  }

  async commitTransaction(connection: PostgresConnection): Promise<void> {
    const { command } = await connection.send({ text: 'commit' })
    if (command !== 'COMMIT') throw new Error('The transaction was rolled back, after an error that was ignored')
  }

  /** If the rollback fails, the connection is closed on release, which rolls back as well. */
  async rollbackTransaction(connection: PostgresConnection): Promise<void> {
    await connection.executeQuery(CompiledQuery.raw('rollback')).catch(() => {
      connection.isBroken = true
    })
  }

  async releaseConnection(connection: PostgresConnection): Promise<void> {
    connection.client.release(connection.isBroken)
  }

  destroy(): Promise<void> {
    return this.pool.end()
  }
}
