import { type ColumnDefinitionBuilder, type CreateIndexBuilder, sql } from 'kysely'
import type { StorageSchema } from '#runtime/storage/location'
import type { Migration } from '#runtime/storage/migrations'
import type { MasterTables } from './tables.ts'

const required = (column: ColumnDefinitionBuilder): ColumnDefinitionBuilder => column.notNull()
const primary = (column: ColumnDefinitionBuilder): ColumnDefinitionBuilder => column.primaryKey()
const unique = (column: ColumnDefinitionBuilder): ColumnDefinitionBuilder => column.notNull().unique()

const createIdentityTables: Migration = async ({ schema }) => {
  await schema
    .createTable('users')
    .addColumn('id', 'text', primary)
    .addColumn('name', 'text', unique)
    .addColumn('role', 'text', required)
    .addColumn('instances', 'bigint', required)
    .addColumn('shared', 'bigint', required)
    .addColumn('bytes', 'bigint', required)
    .addColumn('max_instances', 'bigint')
    .addColumn('max_shared', 'bigint')
    .addColumn('max_bytes', 'bigint')
    .execute()
  await schema
    .createTable('credentials')
    .addColumn('id', 'text', primary)
    .addColumn('number', 'bigint', unique)
    .addColumn('kind', 'text', required)
    .addColumn('hash', 'text', unique)
    .addColumn('holder', 'text')
    .addColumn('name', 'text', required)
    .addColumn('created_at', 'bigint', required)
    .addColumn('expires_at', 'bigint')
    .addColumn('sliding', 'integer', required)
    .addColumn('parent', 'text', (column) => column.references('credentials.id').onDelete('cascade'))
    .addColumn('key_pair', 'text')
    .execute()
  await schema.createIndex('credentials_by_parent').on('credentials').column('parent').execute()
  await schema.createIndex('credentials_by_holder').on('credentials').column('holder').execute()
}

const createComputerTables: Migration = async ({ schema }) => {
  await schema
    .createTable('computers')
    .addColumn('id', 'text', primary)
    .addColumn('number', 'bigint', unique)
    .addColumn('title', 'text', unique)
    .addColumn('open', 'integer', required)
    .addColumn('network', 'text')
    .addColumn('labels', 'text', required)
    .addColumn('free', 'integer', required)
    .addColumn('heard_at', 'bigint')
    .addColumn('silent_at', 'bigint', required)
    .addColumn('clock_skew', 'bigint')
    .addColumn('fetched_revision', 'bigint')
    .execute()
  await schema.createIndex('computers_by_room').on('computers').columns(['free desc', 'number']).execute()
  await schema
    .createTable('partitions')
    .addColumn('computer', 'text', (column) => column.notNull().references('computers.id').onDelete('cascade'))
    .addColumn('id', 'text', required)
    .addColumn('position', 'integer', required)
    .addColumn('instance', 'text')
    .addColumn('stranger', 'text')
    .addColumn('listed', 'integer', required)
    .addColumn('address', 'text')
    .addColumn('directory', 'text')
    .addColumn('capabilities', 'text')
    .addColumn('links', 'text', required)
    .addPrimaryKeyConstraint('partitions_key', ['computer', 'id'])
    .execute()
  await schema
    .createIndex('partitions_free')
    .on('partitions')
    .columns(['computer', 'position'])
    .where(sql.ref('instance'), 'is', null)
    .execute()
  await schema
    .createIndex('partitions_of_strangers')
    .on('partitions')
    .column('stranger')
    .where('stranger', 'is not', null)
    .execute()
  await schema
    .createTable('supplies')
    .addColumn('computer', 'text', (column) => column.notNull().references('computers.id').onDelete('cascade'))
    .addColumn('release', 'text', required)
    .addColumn('state', 'text', required)
    .addColumn('revision', 'bigint', required)
    .addColumn('status', 'text', required)
    .addColumn('message', 'text', required)
    .addColumn('reported_at', 'bigint')
    .addPrimaryKeyConstraint('supplies_key', ['computer', 'release'])
    .execute()
  await schema
    .createTable('releases')
    .addColumn('url', 'text', primary)
    .addColumn('schemas', 'text', required)
    .execute()
}

/** The columns that can be large stand last, so that reading the others never touches them. */
const createInstanceTable: Migration = async ({ schema }) => {
  await schema
    .createTable('instances')
    .addColumn('number', 'integer', primary)
    .addColumn('guid', 'text', unique)
    .addColumn('root', 'text', required)
    .addColumn('parent', 'text')
    .addColumn('owner', 'text', (column) => column.notNull().references('users.id'))
    .addColumn('title', 'text', required)
    .addColumn('release', 'text', required)
    .addColumn('type', 'text', required)
    .addColumn('shared', 'integer', required)
    .addColumn('state', 'text', required)
    .addColumn('open', 'integer', required)
    .addColumn('requested', 'integer', required)
    .addColumn('computer', 'text')
    .addColumn('partition', 'text')
    .addColumn('host', 'text')
    .addColumn('replica_group', 'text')
    .addColumn('follows', 'text')
    .addColumn('bytes', 'bigint', required)
    .addColumn('revision', 'bigint', required)
    .addColumn('born', 'bigint', required)
    .addColumn('reported_revision', 'bigint')
    .addColumn('reported_at', 'bigint')
    .addColumn('status', 'text', required)
    .addColumn('domain', 'text')
    .addColumn('expires_at', 'bigint')
    .addColumn('message', 'text', required)
    .addColumn('sla', 'text', required)
    .addColumn('answer_tag', 'text')
    .addColumn('connection', 'text', required)
    .addColumn('parameters', 'text', required)
    .execute()
  const index = (name: string, ...columns: string[]): CreateIndexBuilder =>
    schema.createIndex(`instances_${name}`).on('instances').columns(columns)
  await index('by_title', 'owner', 'title').where(sql.ref('parent'), 'is', null).execute()
  await index('by_release', 'release', 'shared', 'open', 'owner', 'number')
    .where(sql.ref('parent'), 'is', null)
    .execute()
  await index('by_tree', 'root', 'number').execute()
  await index('by_host', 'host', 'number').where(sql.ref('host'), 'is not', null).execute()
  await index('by_followed', 'owner', 'follows').where(sql.ref('follows'), 'is not', null).execute()
  await index('by_expiry', 'expires_at').where(sql.ref('expires_at'), 'is not', null).execute()
  await index('unsettled', 'status', 'number')
    .where(sql<boolean>`status <> 'ok' or reported_revision is distinct from revision`)
    .execute()
  // This index also finds the instances that wait, whose computer is null.
  await index('by_computer', 'computer', 'shared', 'revision').execute()
}

const createGroupTable: Migration = async ({ schema }) => {
  await schema
    .createTable('groups')
    .addColumn('id', 'text', primary)
    .addColumn('root', 'text', required)
    .addColumn('lease_ms', 'integer')
    .addColumn('operation', 'bigint')
    .addColumn('watched', 'integer', required)
    .addColumn('unsure', 'integer', required)
    .addColumn('grants', 'bigint', required)
    .addColumn('servings', 'bigint', required)
    .addColumn('beats', 'bigint', required)
    .addColumn('state', 'text', required)
    .execute()
  await schema.createIndex('groups_by_tree').on('groups').column('root').execute()
  await schema.createIndex('groups_watched').on('groups').column('watched').execute()
  await schema.createIndex('groups_unsure').on('groups').column('unsure').execute()
}

const createEventTable: Migration = async ({ schema }) => {
  await schema
    .createTable('events')
    .addColumn('id', 'integer', primary)
    .addColumn('at', 'bigint', required)
    .addColumn('audited', 'integer', required)
    .addColumn('owner', 'text')
    .addColumn('actor', 'text', required)
    .addColumn('action', 'text', required)
    .addColumn('subject', 'text', required)
    .addColumn('title', 'text', required)
    .addColumn('detail', 'text', required)
    .execute()
  await schema.createIndex('events_by_owner').on('events').columns(['owner', 'id']).execute()
  await schema.createIndex('events_by_age').on('events').columns(['audited', 'at']).execute()
  await schema.createIndex('events_by_subject').on('events').columns(['subject', 'id']).execute()
}

const trackProtection: Migration = async (db) => {
  const { schema } = db
  const zero = (column: ColumnDefinitionBuilder): ColumnDefinitionBuilder => column.notNull().defaultTo(0)
  await schema.alterTable('groups').addColumn('at_risk', 'integer', zero).execute()
  await schema.alterTable('groups').addColumn('first_export', 'text').execute()
  await schema.createIndex('groups_at_risk').on('groups').column('at_risk').execute()
  await schema.createIndex('groups_by_first_export').on('groups').column('first_export').execute()
  await schema.alterTable('partitions').addColumn('lost', 'integer', zero).execute()
  await schema.createIndex('partitions_lost').on('partitions').column('lost').execute()
  // The members fill these in with their next reports.
  const added = { reports: {}, computers: {}, exportedIn: 0, exportFailure: null }
  const { rows } = await sql<{ id: string; state: string }>`select id, state from groups`.execute(db)
  for (const { id, state } of rows) {
    await sql`update groups set state = ${JSON.stringify({ ...JSON.parse(state), ...added })} where id = ${id}`.execute(
      db,
    )
  }
}

const createDestroyedServiceTable: Migration = async ({ schema }) => {
  await schema
    .createTable('destroyed_services')
    .addColumn('guid', 'text', primary)
    .addColumn('owner', 'text', (column) => column.notNull().references('users.id'))
    .addColumn('title', 'text', required)
    .addColumn('destroyed_at', 'bigint', required)
    .addColumn('groups', 'text', required)
    .addColumn('request', 'text', required)
    .execute()
  await schema.createIndex('destroyed_services_by_title').on('destroyed_services').columns(['owner', 'title']).execute()
}

/** A migration's position is the format version, so a change is always a new entry at the end. */
const migrations: Migration[] = [
  async (db) => {
    await db.schema
      .createTable('counters')
      .addColumn('name', 'text', primary)
      .addColumn('value', 'bigint', required)
      .execute()
    for (const create of [
      createIdentityTables,
      createComputerTables,
      createInstanceTable,
      createGroupTable,
      createEventTable,
    ]) {
      await create(db)
    }
  },
  async (db) => {
    await trackProtection(db)
    await createDestroyedServiceTable(db)
  },
]

const tables: Record<keyof MasterTables, string[]> = {
  counters: ['name'],
  users: ['id'],
  credentials: ['number'],
  computers: ['number'],
  partitions: ['computer', 'id'],
  supplies: ['computer', 'release'],
  releases: ['url'],
  instances: ['number'],
  groups: ['id'],
  events: ['id'],
  destroyed_services: ['guid'],
}

export const MASTER_SCHEMA: StorageSchema = { service: 'master', migrations, tables }
