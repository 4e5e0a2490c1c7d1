import type { Kysely } from 'kysely'
import type { Migration } from '#runtime/storage/migrations'
import { openDatabase } from '#runtime/storage/sqlite'
import type { KeyChanges } from '#types/kedifa'

interface Tables {
  bundles: { id: string; bundle: string }
  /** How far each KeDiFa's changes have been read, by its URL. */
  cursors: { source: string; cursor: number }
}

const createTables: Migration = async ({ schema }) => {
  await schema
    .createTable('bundles')
    .addColumn('id', 'text', (column) => column.primaryKey())
    .addColumn('bundle', 'text', (column) => column.notNull())
    .execute()
  await schema
    .createTable('cursors')
    .addColumn('source', 'text', (column) => column.primaryKey())
    .addColumn('cursor', 'bigint', (column) => column.notNull())
    .execute()
}

/** A node's own copy of the uploaded keys, so that it serves them while KeDiFa is down. */
export class KeyCache {
  private constructor(private readonly db: Kysely<Tables>) {}

  static async open(path: string): Promise<KeyCache> {
    return new KeyCache(await openDatabase<Tables>(path, [createTables]))
  }

  async bundle(id: string): Promise<string | undefined> {
    return (await this.db.selectFrom('bundles').select('bundle').where('id', '=', id).executeTakeFirst())?.bundle
  }

  async cursor(source: string): Promise<number> {
    const row = await this.db.selectFrom('cursors').select('cursor').where('source', '=', source).executeTakeFirst()
    return row?.cursor ?? 0
  }

  async apply(source: string, { cursor, keys }: KeyChanges): Promise<void> {
    await this.db.transaction().execute(async (transaction) => {
      for (const { id, bundle } of keys) {
        if (bundle) await transaction.replaceInto('bundles').values({ id, bundle }).execute()
        else await transaction.deleteFrom('bundles').where('id', '=', id).execute()
      }
      await transaction.replaceInto('cursors').values({ source, cursor }).execute()
    })
  }

  close(): Promise<void> {
    return this.db.destroy()
  }
}
