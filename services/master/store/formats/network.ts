import type { ColumnDefinitionBuilder } from 'kysely'
import type { Migration } from '#runtime/storage/migrations'
import { primary, required, unique } from './columns.ts'

function ofComputer(column: ColumnDefinitionBuilder): ColumnDefinitionBuilder {
  return column.primaryKey().references('computers.id').onDelete('cascade')
}

export const createNetworkTables: Migration = async ({ schema }) => {
  await schema.createTable('network').addColumn('subnet', 'text', primary).execute()
  await schema
    .createTable('network_members')
    .addColumn('computer', 'text', ofComputer)
    .addColumn('position', 'integer', unique)
    .addColumn('public_key', 'text', unique)
    .addColumn('host', 'text', required)
    .addColumn('port', 'integer', required)
    .addColumn('mtu', 'integer', required)
    .addColumn('revoked', 'integer', required)
    .execute()
  await schema.alterTable('partitions').addColumn('stranger_owner', 'text').execute()
  await schema.alterTable('deployments').addColumn('public_ports', 'text').execute()
}

export const trackLimits: Migration = async ({ schema }) => {
  await schema.alterTable('instances').addColumn('limits', 'text').execute()
  await schema.alterTable('computers').addColumn('capacity', 'text').execute()
  await schema
    .createTable('computer_reports')
    .addColumn('computer', 'text', ofComputer)
    .addColumn('reported_at', 'bigint', required)
    .addColumn('troubled', 'integer', required)
    .addColumn('report', 'text', required)
    .execute()
}
