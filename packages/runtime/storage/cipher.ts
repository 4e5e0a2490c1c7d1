import { createCipheriv, createDecipheriv, createHash, createHmac, randomBytes } from 'node:crypto'
import { UserError } from '../errors.ts'
import { decodeText } from '../formats/text.ts'
import { writeAtomically } from '../system/atomic-write.ts'
import { readUserFile } from '../system/user-file.ts'

const CIPHER = 'aes-256-gcm'
const NONCE_BYTES = 12
const TAG_BYTES = 16
const MIN_KEY_LENGTH = 32

export function badStorageKey(message: string, remedy: string): UserError {
  return new UserError({ code: 'BAD_STORAGE_KEY', status: 503, message: `${message} Nothing was changed.`, remedy })
}

export function createKeyFile(file: string): Promise<void> {
  return writeAtomically(file, randomBytes(32).toString('hex'))
}

/** Encrypts texts at rest, under a key that lies in a file. Each text is bound to its id, so that rows cannot be swapped. */
export class StorageCipher {
  private constructor(private readonly key: Buffer) {}

  static async read(file: string): Promise<StorageCipher> {
    const text = decodeText(await readUserFile(file, 4096), file).trim()
    if (text.length >= MIN_KEY_LENGTH) return new StorageCipher(createHash('sha256').update(text).digest())
    throw badStorageKey(
      `${file} holds fewer than ${MIN_KEY_LENGTH} characters.`,
      'Make one with "openssl rand -hex 32".',
    )
  }

  /** Returns the nonce, the authentication tag and the ciphertext. */
  encrypt(id: string, text: string, nonce: Buffer = randomBytes(NONCE_BYTES)): Buffer {
    const cipher = createCipheriv(CIPHER, this.key, nonce).setAAD(Buffer.from(id))
    const encrypted = Buffer.concat([cipher.update(text), cipher.final()])
    return Buffer.concat([nonce, cipher.getAuthTag(), encrypted])
  }

  /** Gives equal results for equal inputs, so that stored values can be compared. Other inputs get other nonces. */
  encryptRepeatably(id: string, text: string): Buffer {
    const nonceKey = createHmac('sha256', this.key).update('nonces').digest()
    const digest = createHmac('sha256', nonceKey)
      .update(JSON.stringify([id, text]))
      .digest()
    return this.encrypt(id, text, digest.subarray(0, NONCE_BYTES))
  }

  decrypt(id: string, stored: Buffer): string {
    const decipher = createDecipheriv(CIPHER, this.key, stored.subarray(0, NONCE_BYTES))
    decipher.setAAD(Buffer.from(id)).setAuthTag(stored.subarray(NONCE_BYTES, NONCE_BYTES + TAG_BYTES))
    return Buffer.concat([decipher.update(stored.subarray(NONCE_BYTES + TAG_BYTES)), decipher.final()]).toString()
  }

  canDecrypt(id: string, stored: Buffer): boolean {
    try {
      this.decrypt(id, stored)
      return true
    } catch {
      return false
    }
  }
}
