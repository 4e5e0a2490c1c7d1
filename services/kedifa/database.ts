import { join } from 'node:path'
import type { Kysely } from 'kysely'
import { type Migration, openDatabase } from '#runtime/database'

interface Tables {
  reservations: { id: string; token_hash: string | null }
  bundles: {
    id: string
    /** Counts the uploads of one id. */
    number: number
    /** Counts all uploads: the cursor of the change feed. */
    sequence: number
    sealed: string
    expires_at: number
  }
}

export type Database = Kysely<Tables>

const createTables: Migration = async (db) => {
  await db.schema
    .createTable('reservations')
    .addColumn('id', 'text', (column) => column.primaryKey())
    .addColumn('token_hash', 'text')
    .execute()
  await db.schema
    .createTable('bundles')
    .addColumn('id', 'text', (column) => column.notNull().references('reservations.id'))
    .addColumn('number', 'integer', (column) => column.notNull())
    .addColumn('sequence', 'bigint', (column) => column.notNull().unique())
    .addColumn('sealed', 'text', (column) => column.notNull())
    .addColumn('expires_at', 'bigint', (column) => column.notNull())
    .addPrimaryKeyConstraint('bundles_key', ['id', 'number'])
    .execute()
}

export function openKedifaDatabase(directory: string): Promise<Database> {
  return openDatabase(join(directory, 'kedifa.sqlite'), [createTables])
}
