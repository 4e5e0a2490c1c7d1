import { badStorageKey, createKeyFile, StorageCipher } from '#runtime/storage/cipher'
import { exists } from '#runtime/system/files'
import type { KedifaDatabase } from './database.ts'

/** The table `witness` holds an empty text that is encrypted under this id. The id is part of the stored format. */
const KEY_CHECK_ID = 'the witness'
const PUT_BACK = 'Put the right file back, or name its place with --storage-key-file.'

/** Encrypts bundles at rest, and stores them in Base64. */
export class BundleCipher {
  private constructor(private readonly cipher: StorageCipher) {}

  /** Refuses any key but the database's first, so that no replica can store bundles under a second key. */
  static open(keyFile: string, database: KedifaDatabase): Promise<BundleCipher> {
    return database.transaction().execute(async (db) => {
      const keyCheck = await db.selectFrom('witness').select('sealed').executeTakeFirst()
      if (!(await exists(keyFile))) {
        if (keyCheck) throw badStorageKey(`The stored keys are encrypted under ${keyFile}, which is missing.`, PUT_BACK)
        await createKeyFile(keyFile)
      }
      const cipher = await StorageCipher.read(keyFile)
      const bundles = new BundleCipher(cipher)
      if (!keyCheck)
        await db
          .insertInto('witness')
          .values({ sealed: bundles.encrypt(KEY_CHECK_ID, '') })
          .execute()
      else if (!cipher.canDecrypt(KEY_CHECK_ID, Buffer.from(keyCheck.sealed, 'base64')))
        throw badStorageKey(`The stored keys are encrypted under another key than that in ${keyFile}.`, PUT_BACK)
      return bundles
    })
  }

  encrypt(id: string, text: string): string {
    return this.cipher.encrypt(id, text).toString('base64')
  }

  decrypt(id: string, stored: string): string {
    return this.cipher.decrypt(id, Buffer.from(stored, 'base64'))
  }
}
