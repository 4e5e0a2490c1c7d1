import type { Migration } from '#runtime/storage/migrations'
import { primary, required, zeroByDefault } from './columns.ts'

export const createJobTable: Migration = async ({ schema }) => {
  await schema
    .createTable('jobs')
    .addColumn('number', 'bigint', primary)
    .addColumn('kind', 'text', required)
    .addColumn('subject', 'text', required)
    .addColumn('owner', 'text', (column) => column.notNull().references('users.id').onDelete('cascade'))
    .addColumn('actor', 'text', required)
    .addColumn('state', 'text', required)
    .addColumn('progress', 'text', required)
    .addColumn('waiting', 'integer', zeroByDefault)
    .addColumn('cancelling', 'integer', zeroByDefault)
    .addColumn('runner', 'text')
    .addColumn('beats', 'bigint', zeroByDefault)
    .addColumn('started_at', 'bigint', required)
    .addColumn('ended_at', 'bigint')
    .addColumn('failure', 'text')
    .addColumn('result', 'text', required)
    .addColumn('request', 'text', required)
    .execute()
  await schema.createIndex('jobs_by_state').on('jobs').column('state').execute()
  await schema.createIndex('jobs_by_owner').on('jobs').columns(['owner', 'number']).execute()
}
