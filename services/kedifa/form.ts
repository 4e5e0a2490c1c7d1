import type { IncomingMessage } from 'node:http'
import { Writable } from 'node:stream'
import multipart from '@fastify/multipart'
import type { FastifyInstance, FastifyRequest } from 'fastify'
import { MAX_UPLOAD_BYTES, tooLarge, tooMany } from '#pki/bundle/refusals'
import type { BundleUpload } from '#pki/bundle/types'
import { UserError } from '#runtime/errors'
import { firstLine } from '#runtime/formats/text'
import { bodyBytes } from '#runtime/http/bodies'

const MAX_PARTS = 20
const PASSPHRASE_FIELD = /^pass(phrase|word)?$/i
const FORM_TYPE = 'multipart/form-data'

interface FormPart {
  name: string
  content: Buffer
}

/** Lets the routes of `scope` take multipart forms. Every other body still reaches them as bytes. */
export function acceptUploadForms(scope: FastifyInstance): void {
  scope.register(multipart, {
    // Every part is taken as bytes, because "curl -F 'key=<key.der'" sends a file as a text field.
    isPartAFile: () => true,
    limits: { parts: MAX_PARTS + 1 },
  })
  // The server hides the declared type from Fastify, which would refuse a malformed one.
  scope.addHook('onRequest', async ({ declaredType, raw }) => {
    if (declaredType.toLowerCase().startsWith(FORM_TYPE)) raw.headers['content-type'] = FORM_TYPE
  })
}

function cutOff(cause: unknown): UserError {
  const message = 'The upload was cut off. Nothing was stored.'
  return new UserError({ code: 'INVALID_REQUEST', message, remedy: 'Send it again.', cause })
}

/** Copies the body while the plugin reads it. The plugin limits each part, and this function limits the whole. */
function copyBody(request: IncomingMessage): Promise<Buffer> {
  return new Promise((resolve, reject) => {
    const chunks: Buffer[] = []
    let length = 0
    const copy = new Writable({
      write(chunk: Buffer, _encoding, done) {
        chunks.push(chunk)
        length += chunk.length
        done(length > MAX_UPLOAD_BYTES ? tooLarge() : undefined)
      },
    })
    copy.on('finish', () => resolve(Buffer.concat(chunks))).on('error', reject)
    if (request.destroyed) reject(cutOff(request.errored))
    request.on('error', (error) => reject(cutOff(error))).pipe(copy)
  })
}

/** Returns no parts if the body is not the form that it claims to be. */
async function readParts(request: FastifyRequest): Promise<FormPart[]> {
  request.raw.headers['content-type'] = request.declaredType
  const parts: FormPart[] = []
  try {
    for await (const file of request.files()) parts.push({ name: file.fieldname, content: await file.toBuffer() })
    return parts
  } catch {
    return parts.length > MAX_PARTS ? parts : []
  }
}

async function readForm(request: FastifyRequest): Promise<[FormPart[], Buffer]> {
  if (Number(request.headers['content-length']) > MAX_UPLOAD_BYTES) throw tooLarge()
  try {
    return await Promise.all([readParts(request), copyBody(request.raw)])
  } catch (error) {
    // The plugin would go on reading a body that is too large.
    request.raw.unpipe()
    throw error
  }
}

/** A body is one file, or a multipart form with files under any names and perhaps a passphrase. */
export async function readUpload(request: FastifyRequest): Promise<BundleUpload> {
  if (!request.isMultipart()) return { files: [bodyBytes(request)] }
  const [parts, body] = await readForm(request)
  if (parts.length === 0) return { files: [body] }
  if (parts.length > MAX_PARTS) throw tooMany('parts', MAX_PARTS)
  const passphrase = parts.find(({ name }) => PASSPHRASE_FIELD.test(name))
  return {
    files: parts.filter((part) => part !== passphrase).map(({ content }) => content),
    passphrase: passphrase && firstLine(passphrase.content, 'the passphrase'),
  }
}
