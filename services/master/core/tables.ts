import type { ColumnDefinitionBuilder, CreateIndexBuilder, Kysely } from 'kysely'
import type { Migration } from '#runtime/database'
import type { State, Status } from '#types/service'

/** A service is a tree of these rows. Its root has no parent, and stands for the tree. */
export interface InstanceRow {
  guid: string
  root: string
  parent: string | null
  owner: string
  title: string
  release: string
  type: string
  shared: 0 | 1
  state: State
  /** JSON, with sorted keys so that equal values are equal text. */
  parameters: string
  sla: string
  connection: string
  /** Where it runs. A shared instance has its host's place. */
  computer: string | null
  partition: string | null
  host: string | null
  /** Orders instances by age. */
  number: number
  /** Rises whenever the instance must be deployed again. SlapOS calls it the timestamp. */
  revision: number
  /** The revision that `status` and `message` speak of. */
  reported_revision: number | null
  status: Status
  message: string
}

export interface Tables {
  counters: { name: string; value: number }
  users: { id: string; name: string; role: 'admin' | 'user' }
  computers: { id: string; title: string }
  partitions: { computer: string; id: string; address: string; directory: string; instance: string | null }
  supplies: { computer: string; release: string; revision: number; status: Status; message: string }
  instances: InstanceRow
  certificates: { fingerprint: string; kind: 'user' | 'computer' | 'instance'; holder: string; expires_at: number }
  enrolment_tokens: { hash: string; holder: string; expires_at: number }
}

export type Database = Kysely<Tables>

const required = (column: ColumnDefinitionBuilder): ColumnDefinitionBuilder => column.notNull()
const primary = (column: ColumnDefinitionBuilder): ColumnDefinitionBuilder => column.primaryKey()

const createIdentityTables: Migration = async ({ schema }) => {
  await schema
    .createTable('users')
    .addColumn('id', 'text', primary)
    .addColumn('name', 'text', (column) => column.notNull().unique())
    .addColumn('role', 'text', required)
    .execute()
  await schema
    .createTable('certificates')
    .addColumn('fingerprint', 'text', primary)
    .addColumn('kind', 'text', required)
    .addColumn('holder', 'text', required)
    .addColumn('expires_at', 'bigint', required)
    .execute()
  await schema.createIndex('certificates_by_holder').on('certificates').column('holder').execute()
  await schema
    .createTable('enrolment_tokens')
    .addColumn('hash', 'text', primary)
    .addColumn('holder', 'text', required)
    .addColumn('expires_at', 'bigint', required)
    .execute()
}

const createComputerTables: Migration = async ({ schema }) => {
  await schema
    .createTable('computers')
    .addColumn('id', 'text', primary)
    .addColumn('title', 'text', (column) => column.notNull().unique())
    .execute()
  await schema
    .createTable('partitions')
    .addColumn('computer', 'text', (column) => column.notNull().references('computers.id'))
    .addColumn('id', 'text', required)
    .addColumn('address', 'text', required)
    .addColumn('directory', 'text', required)
    .addColumn('instance', 'text')
    .addPrimaryKeyConstraint('partitions_key', ['computer', 'id'])
    .execute()
  await schema
    .createTable('supplies')
    .addColumn('computer', 'text', (column) => column.notNull().references('computers.id'))
    .addColumn('release', 'text', required)
    .addColumn('revision', 'bigint', required)
    .addColumn('status', 'text', required)
    .addColumn('message', 'text', required)
    .addPrimaryKeyConstraint('supplies_key', ['computer', 'release'])
    .execute()
}

const createInstanceTable: Migration = async ({ schema }) => {
  await schema
    .createTable('instances')
    .addColumn('guid', 'text', primary)
    .addColumn('root', 'text', required)
    .addColumn('parent', 'text')
    .addColumn('owner', 'text', (column) => column.notNull().references('users.id'))
    .addColumn('title', 'text', required)
    .addColumn('release', 'text', required)
    .addColumn('type', 'text', required)
    .addColumn('shared', 'integer', required)
    .addColumn('state', 'text', required)
    .addColumn('parameters', 'text', required)
    .addColumn('sla', 'text', required)
    .addColumn('connection', 'text', required)
    .addColumn('computer', 'text')
    .addColumn('partition', 'text')
    .addColumn('host', 'text')
    .addColumn('number', 'bigint', required)
    .addColumn('revision', 'bigint', required)
    .addColumn('reported_revision', 'bigint')
    .addColumn('status', 'text', required)
    .addColumn('message', 'text', required)
    .execute()
  const index = (name: string): CreateIndexBuilder => schema.createIndex(`instances_${name}`).on('instances')
  await index('by_title').columns(['owner', 'title']).execute()
  await index('by_tree').column('root').execute()
  await index('by_host').column('host').execute()
  await index('by_computer').columns(['computer', 'shared', 'revision']).execute()
}

export const migrations: Migration[] = [
  async (db) => {
    await db.schema
      .createTable('counters')
      .addColumn('name', 'text', primary)
      .addColumn('value', 'bigint', required)
      .execute()
    await createIdentityTables(db)
    await createComputerTables(db)
    await createInstanceTable(db)
  },
]
