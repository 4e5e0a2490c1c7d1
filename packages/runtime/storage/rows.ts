import { createHash } from 'node:crypto'
import type { Kysely } from 'kysely'
import type { StorageSchema } from './location.ts'

export type Row = Record<string, string | number | null>
export type AnyTables = Record<string, Row>

export interface RowBatch {
  table: string
  rows: Row[]
}

/** A batch must stay below the 32,766 values that SQLite takes in one statement. */
const MAX_ROWS = 500
const MAX_LENGTH = 4 * 1024 * 1024
const ROWS_PER_FETCH = 50

function lengthOf(row: Row): number {
  return Object.values(row).reduce<number>((sum, value) => sum + String(value).length, 0)
}

/** Yields all rows of a database, in batches of a bounded size, and in an order in which they can be inserted. */
export async function* readRows(transaction: Kysely<AnyTables>, { tables }: StorageSchema): AsyncGenerator<RowBatch> {
  for (const [table, columns] of Object.entries(tables)) {
    const query = columns.reduce((all, column) => all.orderBy(column), transaction.selectFrom(table).selectAll())
    const rows: Row[] = []
    let length = 0
    for await (const row of query.stream(ROWS_PER_FETCH)) {
      rows.push(row)
      length += lengthOf(row)
      if (rows.length < MAX_ROWS && length < MAX_LENGTH) continue
      yield { table, rows: rows.splice(0) }
      length = 0
    }
    if (rows.length > 0) yield { table, rows }
  }
}

export async function insertRows(transaction: Kysely<AnyTables>, { table, rows }: RowBatch): Promise<void> {
  await transaction.insertInto(table).values(rows).execute()
}

/** Returns a digest that is the same for the same content, in SQLite and in PostgreSQL. */
export async function digestOfRows(transaction: Kysely<AnyTables>, schema: StorageSchema): Promise<string> {
  const hash = createHash('sha256')
  for await (const batch of readRows(transaction, schema)) hash.update(JSON.stringify(batch))
  return hash.digest('hex')
}
