import { Busboy } from '@fastify/busboy'
import type { Upload } from '#pki/bundle/bundle'
import { tooMany } from '#pki/bundle/refusals'
import { firstLine } from '#runtime/formats/text'

const MAX_PARTS = 20
const PASSPHRASE_FIELD = /^pass(phrase|word)?$/i

interface Part {
  name: string
  chunks: Buffer[]
}

/** Undefined if the body is not the form that it claims to be. */
function partsOf(body: Buffer, declaredType: string): Promise<Part[] | undefined> {
  return new Promise((resolve) => {
    const parts: Part[] = []
    const giveUp = (): void => resolve(undefined)
    try {
      // Every part is taken as bytes, since "curl -F 'key=<key.der'" sends a file as a text field.
      new Busboy({
        headers: { 'content-type': declaredType },
        isPartAFile: () => true,
        limits: { parts: MAX_PARTS + 1 },
      })
        .on('file', (name, stream) => {
          const chunks: Buffer[] = []
          parts.push({ name, chunks })
          stream.on('data', (chunk) => chunks.push(chunk)).on('error', giveUp)
        })
        .on('error', giveUp)
        .on('finish', () => resolve(parts.length > 0 ? parts : undefined))
        .end(body)
    } catch {
      giveUp()
    }
  })
}

/** A body is one file, or a multipart form of files under any names and a passphrase. */
export async function readUpload(body: Buffer, declaredType: string): Promise<Upload> {
  const parts = /^multipart\/form-data/i.test(declaredType) ? await partsOf(body, declaredType) : undefined
  if (!parts) return { files: [body] }
  if (parts.length > MAX_PARTS) throw tooMany('parts', MAX_PARTS)
  const secret = parts.find(({ name }) => PASSPHRASE_FIELD.test(name))
  return {
    files: parts.filter((part) => part !== secret).map(({ chunks }) => Buffer.concat(chunks)),
    passphrase: secret && firstLine(Buffer.concat(secret.chunks), 'the passphrase'),
  }
}
