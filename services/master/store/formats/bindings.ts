import type { ColumnDefinitionBuilder } from 'kysely'
import type { Migration } from '#runtime/storage/migrations'
import { required, zeroByDefault } from './columns.ts'

function ofUser(column: ColumnDefinitionBuilder): ColumnDefinitionBuilder {
  return column.notNull().references('users.id').onDelete('cascade')
}

export const createBindingTables: Migration = async ({ schema }) => {
  await schema.alterTable('instances').addColumn('bound', 'integer', zeroByDefault).execute()
  await schema
    .createTable('secrets')
    .addColumn('owner', 'text', ofUser)
    .addColumn('name', 'text', required)
    .addColumn('changed_at', 'bigint', required)
    .addColumn('value', 'text', required)
    .addColumn('previous', 'text')
    .addPrimaryKeyConstraint('secrets_key', ['owner', 'name'])
    .execute()
  await schema
    .createTable('bindings')
    .addColumn('root', 'text', required)
    .addColumn('parameter', 'text', required)
    .addColumn('kind', 'text', required)
    .addColumn('owner', 'text', required)
    .addColumn('name', 'text', required)
    .addColumn('published', 'text')
    .addColumn('port', 'integer')
    .addColumn('target', 'text')
    .addPrimaryKeyConstraint('bindings_key', ['root', 'parameter'])
    .execute()
  await schema.createIndex('bindings_by_name').on('bindings').columns(['owner', 'name', 'kind']).execute()
  await schema
    .createTable('link_users')
    .addColumn('root', 'text', required)
    .addColumn('holder', 'text', ofUser)
    .addPrimaryKeyConstraint('link_users_key', ['root', 'holder'])
    .execute()
}
