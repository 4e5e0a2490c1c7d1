import type SQLite from 'better-sqlite3'
import type { CompiledQuery, DatabaseConnection, Driver, QueryResult } from 'kysely'

const MAX_CACHED_STATEMENTS = 500

type Executor = (parameters: readonly unknown[]) => QueryResult<unknown>

/** Builds the row objects itself, because the addon's are hash tables, which are slow to make, to read and to copy. */
function readingExecutor(statement: SQLite.Statement<unknown[], unknown[]>): Executor {
  const names = statement.columns().map(({ name }) => name)
  const blank: Record<string, unknown> = Object.fromEntries(names.map((name) => [name, null]))
  function toRow(values: unknown[]): unknown {
    const row = { ...blank }
    for (let index = 0; index < names.length; index++) row[names[index] as string] = values[index]
    return row
  }
  statement.raw()
  return (parameters) => ({ rows: statement.all(parameters).map(toRow) })
}

function writingExecutor(statement: SQLite.Statement): Executor {
  return (parameters) => ({ rows: [], numAffectedRows: BigInt(statement.run(parameters).changes) })
}

/**
 * A Kysely driver with one connection, which callers get in the order in which they came. Kysely's own driver wakes
 * all waiting callers at each turn, and prepares each statement again, which costs more than running it.
 */
export class SqliteDriver implements Driver, DatabaseConnection {
  private readonly executors = new Map<string, Executor>()
  private readonly waiting: (() => void)[] = []
  private isTaken = false

  constructor(private readonly sqlite: SQLite.Database) {}

  async init(): Promise<void> {}

  async acquireConnection(): Promise<DatabaseConnection> {
    if (this.isTaken) await new Promise<void>((resolve) => this.waiting.push(resolve))
    this.isTaken = true
    return this
  }

  async releaseConnection(): Promise<void> {
    const next = this.waiting.shift()
    if (next) next()
    else this.isTaken = false
  }

  async beginTransaction(): Promise<void> {
    this.executorOf('begin')([])
  }

  async commitTransaction(): Promise<void> {
    this.executorOf('commit')([])
  }

  /** On a full disk SQLite has rolled back by itself, and the error of a second rollback would hide the cause. */
  async rollbackTransaction(): Promise<void> {
    if (this.sqlite.inTransaction) this.executorOf('rollback')([])
  }

  async executeQuery<Row>({ sql, parameters }: CompiledQuery): Promise<QueryResult<Row>> {
    // A cached statement remembers its columns, which a change of the schema makes stale.
    if (sql.startsWith('alter ') || sql.startsWith('drop ')) this.executors.clear()
    return this.executorOf(sql)(parameters) as QueryResult<Row>
  }

  async *streamQuery<Row>({ sql, parameters }: CompiledQuery): AsyncIterableIterator<QueryResult<Row>> {
    for (const row of this.sqlite.prepare<unknown[], Row>(sql).iterate(parameters)) yield { rows: [row] }
  }

  async destroy(): Promise<void> {
    this.sqlite.close()
  }

  private executorOf(sql: string): Executor {
    const known = this.executors.get(sql)
    if (known) return known
    if (this.executors.size >= MAX_CACHED_STATEMENTS) this.executors.clear()
    const statement = this.sqlite.prepare<unknown[], unknown[]>(sql)
    const executor = statement.reader ? readingExecutor(statement) : writingExecutor(statement)
    this.executors.set(sql, executor)
    return executor
  }
}
