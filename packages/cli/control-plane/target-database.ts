import { rm } from 'node:fs/promises'
import type { ControlledTransaction, Kysely } from 'kysely'
import { UserError } from '#runtime/errors'
import type { StorageLocation } from '#runtime/storage/location'
import { readFormatVersion } from '#runtime/storage/migrations'
import type { AnyTables } from '#runtime/storage/rows'

/** A new database that gets all its content in one transaction. */
export class Filling {
  private constructor(
    readonly place: StorageLocation,
    private readonly db: Kysely<AnyTables>,
    readonly transaction: ControlledTransaction<AnyTables>,
  ) {}

  static async begin(place: StorageLocation): Promise<Filling> {
    const db = await place.connect<AnyTables>()
    try {
      return new Filling(place, db, await place.beginLongWrite(db))
    } catch (error) {
      await db.destroy()
      throw error
    }
  }

  async isEmpty(): Promise<boolean> {
    return (await readFormatVersion(this.transaction)) === 0
  }

  refusal(): UserError {
    return new UserError({
      code: 'DATABASE_IN_USE',
      message: `${this.place.name} already holds the schema ${this.place.label}, with other data. Nothing was changed.`,
      remedy: 'Name an empty database.',
    })
  }

  async commit(): Promise<void> {
    await this.transaction.commit().execute()
    await this.place.remember()
  }

  /** Undoes what is not committed. */
  async close(): Promise<void> {
    const { transaction, place } = this
    const isKept = transaction.isCommitted
    if (!isKept) await transaction.rollback().execute()
    await this.db.destroy()
    if (!isKept && !place.url) await rm(place.sqliteFile)
  }
}
