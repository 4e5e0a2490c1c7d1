import type { Migration } from '#runtime/storage/migrations'
import { primary, required, zeroByDefault } from './columns.ts'
import { rewriteGroups } from './group-states.ts'

export const trackProtection: Migration = async (db) => {
  const { schema } = db
  await schema.alterTable('groups').addColumn('at_risk', 'integer', zeroByDefault).execute()
  await schema.alterTable('groups').addColumn('first_export', 'text').execute()
  await schema.createIndex('groups_at_risk').on('groups').column('at_risk').execute()
  await schema.createIndex('groups_by_first_export').on('groups').column('first_export').execute()
  await schema.alterTable('partitions').addColumn('lost', 'integer', zeroByDefault).execute()
  await schema.createIndex('partitions_lost').on('partitions').column('lost').execute()
  // The members fill these in with their next reports.
  const added = { reports: {}, computers: {}, exportedIn: 0, exportFailure: null }
  await rewriteGroups(db, (group) => ({ ...group, ...added }))
}

export const createDestroyedServiceTable: Migration = async ({ schema }) => {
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
