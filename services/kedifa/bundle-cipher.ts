import { createCipheriv, createDecipheriv, createHash, randomBytes } from 'node:crypto'
import { UserError } from '#runtime/errors'
import { decodeText, readUserFile } from '#runtime/formats/text'
import { exists, writeAtomically } from '#runtime/system/files'
import type { Database } from './database.ts'

const CIPHER = 'aes-256-gcm'
const WITNESS = 'the witness'
const MIN_KEY_LENGTH = 32
const PUT_BACK = 'Put the right file back, or name its place with --storage-key-file.'

function unusable(message: string, remedy: string): UserError {
  return new UserError({ code: 'BAD_STORAGE_KEY', message: `${message} Nothing was changed.`, remedy })
}

async function readKey(file: string): Promise<Buffer> {
  const text = decodeText(await readUserFile(file, 4096), file).trim()
  if (text.length >= MIN_KEY_LENGTH) return createHash('sha256').update(text).digest()
  throw unusable(`${file} holds fewer than ${MIN_KEY_LENGTH} characters.`, 'Make one with "openssl rand -hex 32".')
}

/** Encrypts bundles at rest. Each is bound to its id, so that rows cannot be swapped. */
export class Seal {
  private constructor(private readonly key: Buffer) {}

  /** Refuses any key but the first, so that one database is never under two, whichever replica writes to it. */
  static open(keyFile: string, database: Database): Promise<Seal> {
    return database.transaction().execute(async (db) => {
      const witness = await db.selectFrom('witness').select('sealed').executeTakeFirst()
      if (!(await exists(keyFile))) {
        if (witness) throw unusable(`The stored keys are encrypted under ${keyFile}, which is missing.`, PUT_BACK)
        await writeAtomically(keyFile, randomBytes(32).toString('hex'))
      }
      const seal = new Seal(await readKey(keyFile))
      const { sealed } = witness ?? { sealed: seal.close(WITNESS, '') }
      try {
        seal.reveal(WITNESS, sealed)
      } catch {
        throw unusable(`The stored keys are encrypted under another key than that in ${keyFile}.`, PUT_BACK)
      }
      if (!witness) await db.insertInto('witness').values({ sealed }).execute()
      return seal
    })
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
