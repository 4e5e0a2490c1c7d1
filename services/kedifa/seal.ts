import { createCipheriv, createDecipheriv, randomBytes } from 'node:crypto'
import { UserError } from '#runtime/errors'
import { exists, readOrCreate } from '#runtime/files'

const CIPHER = 'aes-256-gcm'

/** Encrypts bundles at rest. Each is bound to its id, so that rows cannot be swapped. */
export class Seal {
  private constructor(private readonly key: Buffer) {}

  static async open(keyFile: string, { inUse }: { inUse: boolean }): Promise<Seal> {
    if (inUse && !(await exists(keyFile))) {
      throw new UserError({
        code: 'STORAGE_KEY_MISSING',
        message: `The stored keys are encrypted under ${keyFile}, which is missing. Nothing was changed.`,
        remedy: 'Put that file back, or name its place with --storage-key-file.',
      })
    }
    return new Seal(Buffer.from(await readOrCreate(keyFile, () => randomBytes(32).toString('hex')), 'hex'))
  }

  close(id: string, text: string): string {
    const nonce = randomBytes(12)
    const cipher = createCipheriv(CIPHER, this.key, nonce).setAAD(Buffer.from(id))
    const encrypted = Buffer.concat([cipher.update(text), cipher.final()])
    return Buffer.concat([nonce, cipher.getAuthTag(), encrypted]).toString('base64')
  }

  reveal(id: string, sealed: string): string {
    const bytes = Buffer.from(sealed, 'base64')
    const decipher = createDecipheriv(CIPHER, this.key, bytes.subarray(0, 12))
    decipher.setAAD(Buffer.from(id)).setAuthTag(bytes.subarray(12, 28))
    return Buffer.concat([decipher.update(bytes.subarray(28)), decipher.final()]).toString()
  }
}
