import type { Migration } from '#runtime/storage/migrations'
import { zeroByDefault } from './columns.ts'

export const trackAvailability: Migration = async ({ schema }) => {
  await schema.alterTable('computers').addColumn('down_at', 'bigint').execute()
  await schema.alterTable('computers').addColumn('draining', 'integer', zeroByDefault).execute()
  await schema.alterTable('computers').addColumn('lost', 'integer', zeroByDefault).execute()
  await schema.alterTable('computers').addColumn('build', 'text').execute()
}
