import { join } from 'node:path'
import type { Kysely } from 'kysely'
import type { Realm } from '#client/ca'
import { type Migration, openDatabase } from '#runtime/database'

interface Tables {
  issuers: {
    realm: Realm
    /** The authority key identifier, in decimal as caucase writes it. */
    key_id: string
    key: string
    certificate: string
    created_at: number
    crl: string
    crl_number: number
    crl_issued_at: number
  }
  requests: { realm: Realm; id: string; digest: string; csr: string; certificate: string | null; created_at: number }
}

export type Database = Kysely<Tables>
export type IssuerRow = Tables['issuers']

const createTables: Migration = async (db) => {
  await db.schema
    .createTable('issuers')
    .addColumn('key_id', 'text', (column) => column.primaryKey())
    .addColumn('realm', 'text', (column) => column.notNull())
    .addColumn('key', 'text', (column) => column.notNull())
    .addColumn('certificate', 'text', (column) => column.notNull())
    .addColumn('created_at', 'bigint', (column) => column.notNull())
    .addColumn('crl', 'text', (column) => column.notNull())
    .addColumn('crl_number', 'integer', (column) => column.notNull())
    .addColumn('crl_issued_at', 'bigint', (column) => column.notNull())
    .execute()
  await db.schema
    .createTable('requests')
    .addColumn('id', 'text', (column) => column.primaryKey())
    .addColumn('realm', 'text', (column) => column.notNull())
    .addColumn('digest', 'text', (column) => column.notNull())
    .addColumn('csr', 'text', (column) => column.notNull())
    .addColumn('certificate', 'text')
    .addColumn('created_at', 'bigint', (column) => column.notNull())
    .addUniqueConstraint('requests_once', ['realm', 'digest'])
    .execute()
  await db.schema
    .createIndex('requests_pending')
    .on('requests')
    .columns(['realm', 'certificate'])
    .where('certificate', 'is', null)
    .execute()
}

export function openCaDatabase(directory: string): Promise<Database> {
  return openDatabase(join(directory, 'ca.sqlite'), [createTables])
}
