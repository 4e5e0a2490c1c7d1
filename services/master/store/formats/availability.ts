import { sql } from 'kysely'
import type { Migration } from '#runtime/storage/migrations'
import { MINUTE } from '#runtime/time'
import { primary, required, zeroByDefault } from './columns.ts'
import { rewriteGroups } from './group-states.ts'

export const trackAvailability: Migration = async (db) => {
  const { schema } = db
  await schema.alterTable('computers').addColumn('down_at', 'bigint').execute()
  await schema.alterTable('computers').addColumn('lost', 'integer', zeroByDefault).execute()
  await schema.alterTable('computers').addColumn('build', 'text').execute()
  await schema.createIndex('computers_by_down').on('computers').columns(['down_at', 'silent_at']).execute()
  await schema.alterTable('groups').addColumn('needs_repair', 'integer', zeroByDefault).execute()
  await schema.createIndex('groups_needing_repair').on('groups').column('needs_repair').execute()
  // Any group may be crowded. Its next change sets the flag right.
  await sql`update groups set needs_repair = 1`.execute(db)
  await rewriteGroups<{ policy: object }>(db, (group) => ({
    ...group,
    policy: { ...group.policy, replaceAfterMs: 5 * MINUTE, isDirect: false },
    down: [],
    replaced: [],
    vacancy: null,
  }))
}

export const createMoveTables: Migration = async ({ schema }) => {
  await schema
    .createTable('deployments')
    .addColumn('guid', 'text', primary)
    .addColumn('stateless', 'integer', zeroByDefault)
    .addColumn('fixed_address', 'integer', zeroByDefault)
    .addColumn('auxiliary', 'integer', zeroByDefault)
    .addColumn('build', 'text')
    .addColumn('next_build', 'text')
    .addColumn('outdated', 'integer', zeroByDefault)
    .addColumn('kept_digest', 'text')
    .addColumn('kept_files', 'text')
    .execute()
  await schema.createIndex('deployments_outdated').on('deployments').column('outdated').execute()
  await schema
    .createTable('departures')
    .addColumn('computer', 'text', (column) => column.notNull().references('computers.id').onDelete('cascade'))
    .addColumn('partition', 'text', required)
    .addColumn('guid', 'text', required)
    .addColumn('born', 'bigint', required)
    .addColumn('release', 'text', required)
    .addColumn('revision', 'bigint', required)
    .addPrimaryKeyConstraint('departures_key', ['computer', 'partition'])
    .execute()
  await schema.createIndex('departures_by_guid').on('departures').column('guid').execute()
}
