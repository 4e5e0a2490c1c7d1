import { createCipheriv, createDecipheriv, createHash, randomBytes } from 'node:crypto'
import { UserError } from '#runtime/errors'
import { decodeText } from '#runtime/formats/text'
import { writeAtomically } from '#runtime/system/atomic-write'
import { exists } from '#runtime/system/files'
import { readUserFile } from '#runtime/system/user-file'
import type { KedifaDatabase } from './database.ts'

const CIPHER = 'aes-256-gcm'
/** The table `witness` holds an empty text that is encrypted under this id. The id is part of the stored format. */
const KEY_CHECK_ID = 'the witness'
const NONCE_BYTES = 12
const TAG_BYTES = 16
const MIN_KEY_LENGTH = 32
const PUT_BACK = 'Put the right file back, or name its place with --storage-key-file.'

function badStorageKey(message: string, remedy: string): UserError {
  return new UserError({ code: 'BAD_STORAGE_KEY', message: `${message} Nothing was changed.`, remedy })
}

async function readKey(file: string): Promise<Buffer> {
  const text = decodeText(await readUserFile(file, 4096), file).trim()
  if (text.length >= MIN_KEY_LENGTH) return createHash('sha256').update(text).digest()
  throw badStorageKey(`${file} holds fewer than ${MIN_KEY_LENGTH} characters.`, 'Make one with "openssl rand -hex 32".')
}

/** Encrypts bundles at rest. Each bundle is bound to its id, so that rows cannot be swapped. */
export class BundleCipher {
  private constructor(private readonly key: Buffer) {}

  /** Refuses any key but the database's first, so that no replica can store bundles under a second key. */
  static open(keyFile: string, database: KedifaDatabase): Promise<BundleCipher> {
    return database.transaction().execute(async (db) => {
      const keyCheck = await db.selectFrom('witness').select('sealed').executeTakeFirst()
      if (!(await exists(keyFile))) {
        if (keyCheck) throw badStorageKey(`The stored keys are encrypted under ${keyFile}, which is missing.`, PUT_BACK)
        await writeAtomically(keyFile, randomBytes(32).toString('hex'))
      }
      const cipher = new BundleCipher(await readKey(keyFile))
      const { sealed } = keyCheck ?? { sealed: cipher.encrypt(KEY_CHECK_ID, '') }
      try {
        cipher.decrypt(KEY_CHECK_ID, sealed)
      } catch {
        throw badStorageKey(`The stored keys are encrypted under another key than that in ${keyFile}.`, PUT_BACK)
      }
      if (!keyCheck) await db.insertInto('witness').values({ sealed }).execute()
      return cipher
    })
  }

  /** Returns the nonce, the authentication tag and the ciphertext, in Base64. */
  encrypt(id: string, text: string): string {
    const nonce = randomBytes(NONCE_BYTES)
    const cipher = createCipheriv(CIPHER, this.key, nonce).setAAD(Buffer.from(id))
    const encrypted = Buffer.concat([cipher.update(text), cipher.final()])
    return Buffer.concat([nonce, cipher.getAuthTag(), encrypted]).toString('base64')
  }

  decrypt(id: string, stored: string): string {
    const bytes = Buffer.from(stored, 'base64')
    const decipher = createDecipheriv(CIPHER, this.key, bytes.subarray(0, NONCE_BYTES))
    decipher.setAAD(Buffer.from(id)).setAuthTag(bytes.subarray(NONCE_BYTES, NONCE_BYTES + TAG_BYTES))
    return Buffer.concat([decipher.update(bytes.subarray(NONCE_BYTES + TAG_BYTES)), decipher.final()]).toString()
  }
}
