import type { Kysely } from 'kysely'
import type { StorageSchema } from '#runtime/storage/location'
import type { Migration } from '#runtime/storage/migrations'
import type { Realm } from '#types/ca'

export interface CaTables {
  /** No issuer is ever deleted, so that a clock that jumps ahead and back loses nothing. */
  issuers: {
    realm: Realm
    /** The authority key identifier, in decimal as caucase writes it. */
    key_id: string
    key: string
    certificate: string
    created_at: number
  }
  crls: { key_id: string; pem: string; number: number; issued_at: number; last_revocation: number }
  requests: { realm: Realm; id: string; digest: string; csr: string; serial: string | null; created_at: number }
  certificates: {
    realm: Realm
    serial: string
    pem: string
    key_hash: string
    /** The key hash of the first certificate in this line of renewals. */
    lineage: string
    /** This is 1 if the key was expected, so that no person approved the certificate. */
    automatic: number
    /** This is 1 if a user ordered the certificate for someone else, as the master does for its clients. */
    ordered: number
    created_at: number
    expires_at: number
  }
  revocations: {
    number: number
    realm: Realm
    serial: string
    /** The hash of a key that is never again signed automatically. */
    barred_key: string | null
    revoked_at: number
    /** The time at which the serial leaves the CRLs. */
    listed_until: number
  }
}

export type CaDatabase = Kysely<CaTables>
export type IssuerRow = CaTables['issuers']
export type SigningRequestRow = CaTables['requests']
export type CertificateRow = CaTables['certificates']

const createTables: Migration = async ({ schema }) => {
  await schema
    .createTable('issuers')
    .addColumn('key_id', 'text', (column) => column.primaryKey())
    .addColumn('realm', 'text', (column) => column.notNull())
    .addColumn('key', 'text', (column) => column.notNull())
    .addColumn('certificate', 'text', (column) => column.notNull())
    .addColumn('created_at', 'bigint', (column) => column.notNull())
    .execute()
  await schema
    .createTable('crls')
    .addColumn('key_id', 'text', (column) => column.primaryKey().references('issuers.key_id'))
    .addColumn('pem', 'text', (column) => column.notNull())
    .addColumn('number', 'integer', (column) => column.notNull())
    .addColumn('issued_at', 'bigint', (column) => column.notNull())
    .addColumn('last_revocation', 'bigint', (column) => column.notNull())
    .execute()
  await schema
    .createTable('certificates')
    .addColumn('serial', 'text', (column) => column.primaryKey())
    .addColumn('realm', 'text', (column) => column.notNull())
    .addColumn('pem', 'text', (column) => column.notNull())
    .addColumn('key_hash', 'text', (column) => column.notNull())
    .addColumn('lineage', 'text', (column) => column.notNull())
    .addColumn('automatic', 'integer', (column) => column.notNull())
    .addColumn('created_at', 'bigint', (column) => column.notNull())
    .addColumn('expires_at', 'bigint', (column) => column.notNull())
    .execute()
  await schema
    .createTable('requests')
    .addColumn('id', 'text', (column) => column.primaryKey())
    .addColumn('realm', 'text', (column) => column.notNull())
    .addColumn('digest', 'text', (column) => column.notNull())
    .addColumn('csr', 'text', (column) => column.notNull())
    .addColumn('serial', 'text', (column) => column.references('certificates.serial').onDelete('cascade'))
    .addColumn('created_at', 'bigint', (column) => column.notNull())
    .addUniqueConstraint('requests_once', ['realm', 'digest'])
    .execute()
  await schema
    .createTable('revocations')
    .addColumn('number', 'bigint', (column) => column.primaryKey())
    .addColumn('realm', 'text', (column) => column.notNull())
    .addColumn('serial', 'text', (column) => column.notNull())
    .addColumn('barred_key', 'text')
    .addColumn('revoked_at', 'bigint', (column) => column.notNull())
    .addColumn('listed_until', 'bigint', (column) => column.notNull())
    .addUniqueConstraint('revocations_once', ['serial', 'realm'])
    .execute()

  const indexes = {
    requests: [['serial', 'realm']],
    certificates: [['key_hash'], ['lineage', 'created_at'], ['expires_at']],
    revocations: [['barred_key']],
  }
  for (const [table, lists] of Object.entries(indexes)) {
    for (const columns of lists)
      await schema.createIndex(`${table}_by_${columns[0]}`).on(table).columns(columns).execute()
  }
}

/** Revocations are never deleted, and each poll and each CRL reads only the rows that are still listed. */
const indexListedRevocations: Migration = ({ schema }) =>
  schema.createIndex('revocations_listed').on('revocations').columns(['realm', 'listed_until']).execute()

const markOrderedCertificates: Migration = ({ schema }) =>
  schema
    .alterTable('certificates')
    .addColumn('ordered', 'integer', (column) => column.notNull().defaultTo(0))
    .execute()

const tables: Record<keyof CaTables, string[]> = {
  issuers: ['key_id'],
  crls: ['key_id'],
  certificates: ['serial'],
  requests: ['id'],
  revocations: ['number'],
}

export const CA_SCHEMA: StorageSchema = {
  service: 'ca',
  migrations: [createTables, indexListedRevocations, markOrderedCertificates],
  tables,
}
