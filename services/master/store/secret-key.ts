import { badStorageKey, createKeyFile, StorageCipher } from '#runtime/storage/cipher'
import { exists } from '#runtime/system/files'
import { secretsIn } from './placeholders.ts'
import type { MasterDatabase } from './tables.ts'

const PUT_BACK =
  'Put the right file there, or name its place with --secret-key-file. Every replica of the master needs a copy of it.'

/**
 * The key under which secrets are stored. It lies in a file, apart from the database, and is made with the first secret.
 * A master without the right file refuses only the calls that need a secret.
 */
export class SecretKey {
  private verified: StorageCipher | undefined

  constructor(private readonly file: string) {}

  async cipher(db: MasterDatabase): Promise<StorageCipher> {
    if (this.verified) return this.verified
    const { file } = this
    const stored = await db.selectFrom('secrets').select('value').limit(1).executeTakeFirst()
    const [sample] = secretsIn(stored?.value ?? '')
    if (!(await exists(file))) {
      if (sample) throw badStorageKey(`The secrets are encrypted under the key in ${file}, which is missing.`, PUT_BACK)
      await createKeyFile(file)
    }
    const cipher = await StorageCipher.read(file)
    // Until a secret is stored, another replica may still be the first to store one, under its own key.
    if (!sample) return cipher
    if (!cipher.canDecrypt(sample.secret, sample.encrypted))
      throw badStorageKey(`The secrets are encrypted under another key than that in ${file}.`, PUT_BACK)
    this.verified = cipher
    return cipher
  }
}
