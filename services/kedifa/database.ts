import type { Kysely } from 'kysely'
import type { StorageSchema } from '#runtime/storage/location'
import type { Migration } from '#runtime/storage/migrations'

export interface Tables {
  reservations: {
    id: string
    token_hash: string | null
    /** Whether it came from the file of reservations, and since when that file has not named it. */
    listed: number
    unlisted_at: number | null
    /** Counts the uploads. */
    uploads: number
    /** The number of the bundle in service. */
    current: number | null
    /** When `current` last changed: the cursor of the change feed. */
    sequence: number | null
  }
  /** A hash replaces a token once, so that an old request that is sent again does not bring back a leaked one. */
  resets: { id: string; token_hash: string }
  /** `names` and `warnings` are JSON. */
  bundles: { id: string; number: number; expires_at: number; names: string; warnings: string; sealed: string }
  /** One row, which only the storage key opens. */
  witness: { sealed: string }
}

export type Database = Kysely<Tables>

const createTables: Migration = async ({ schema }) => {
  await schema
    .createTable('reservations')
    .addColumn('id', 'text', (column) => column.primaryKey())
    .addColumn('token_hash', 'text')
    .addColumn('listed', 'integer', (column) => column.notNull())
    .addColumn('unlisted_at', 'bigint')
    .addColumn('uploads', 'integer', (column) => column.notNull())
    .addColumn('current', 'integer')
    .addColumn('sequence', 'bigint', (column) => column.unique())
    .execute()
  await schema
    .createTable('resets')
    .addColumn('id', 'text', (column) => column.notNull().references('reservations.id'))
    .addColumn('token_hash', 'text', (column) => column.notNull())
    .addPrimaryKeyConstraint('resets_key', ['id', 'token_hash'])
    .execute()
  await schema
    .createTable('bundles')
    .addColumn('id', 'text', (column) => column.notNull().references('reservations.id'))
    .addColumn('number', 'integer', (column) => column.notNull())
    .addColumn('expires_at', 'bigint', (column) => column.notNull())
    .addColumn('names', 'text', (column) => column.notNull())
    .addColumn('warnings', 'text', (column) => column.notNull())
    .addColumn('sealed', 'text', (column) => column.notNull())
    .addPrimaryKeyConstraint('bundles_key', ['id', 'number'])
    .execute()
  await schema.createIndex('bundles_by_expiry').on('bundles').column('expires_at').execute()
  await schema
    .createTable('witness')
    .addColumn('sealed', 'text', (column) => column.primaryKey())
    .execute()
}

const tables: Record<keyof Tables, string[]> = {
  reservations: ['id'],
  resets: ['id', 'token_hash'],
  bundles: ['id', 'number'],
  witness: ['sealed'],
}

export const KEDIFA_SCHEMA: StorageSchema = { service: 'kedifa', migrations: [createTables], tables }
