import { rm } from 'node:fs/promises'
import type { ControlledTransaction, Kysely } from 'kysely'
import { UserError } from '#runtime/errors'
import type { StorageLocation } from '#runtime/storage/location'
import { readFormatVersion } from '#runtime/storage/migrations'
import type { AnyTables } from '#runtime/storage/rows'

/** Fills a new database in one transaction, so that a restore or a move that fails leaves nothing behind. */
export class TargetDatabase {
  private constructor(
    readonly location: StorageLocation,
    private readonly db: Kysely<AnyTables>,
    readonly transaction: ControlledTransaction<AnyTables>,
  ) {}

  static async begin(location: StorageLocation): Promise<TargetDatabase> {
    const db = await location.connect<AnyTables>()
    try {
      return new TargetDatabase(location, db, await location.beginLongWrite(db))
    } catch (error) {
      await db.destroy()
      throw error
    }
  }

  async isEmpty(): Promise<boolean> {
    return (await readFormatVersion(this.transaction)) === 0
  }

  inUseError(): UserError {
    return new UserError({
      code: 'DATABASE_IN_USE',
      message: `${this.location.name} already holds the schema ${this.location.label}, with other data. Nothing was changed.`,
      remedy: 'Name an empty database.',
    })
  }

  async commit(): Promise<void> {
    await this.transaction.commit().execute()
    await this.location.remember()
  }

  /** Closes the database. Without a commit, it rolls back, and deletes an SQLite file. */
  async close(): Promise<void> {
    const { transaction, location } = this
    const isKept = transaction.isCommitted
    if (!isKept) await transaction.rollback().execute()
    await this.db.destroy()
    if (!isKept && !location.url) await rm(location.sqliteFile)
  }
}
