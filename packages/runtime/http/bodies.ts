import { isUtf8 } from 'node:buffer'
import type { FastifyInstance, FastifyRequest } from 'fastify'
import { MAX_KEYS } from '#types/common'
import { UserError } from '../errors.ts'
import { parseJson } from '../formats/json.ts'

declare module 'fastify' {
  interface FastifyRequest {
    /** On a server that accepts any body, this holds the Content-Type that the client sent. */
    declaredType: string
  }
}

const MAX_FORM_FIELDS = 100

function badBody(reason: string): UserError {
  return new UserError({
    code: 'BAD_BODY',
    message: `The body cannot be read: ${reason}. Nothing was changed.`,
    remedy: 'Correct it and send it again.',
  })
}

/** Decodes strictly, because a lenient decoder would store other text than was sent. */
function decodeUtf8(body: Buffer): string {
  if (!isUtf8(body)) throw badBody('it is not UTF-8')
  return body.toString()
}

function decodeFormText(text: string): string {
  try {
    return decodeURIComponent(text.replaceAll('+', ' '))
  } catch {
    throw badBody('a field is not percent-encoded UTF-8')
  }
}

function parseForm(text: string): Record<string, string> {
  const fields = text.split('&', MAX_FORM_FIELDS + 1)
  if (fields.length > MAX_FORM_FIELDS) throw badBody(`it has more than ${MAX_FORM_FIELDS} fields`)
  const entries = fields.map((field): [string, string] => {
    const [name = ''] = field.split('=', 1)
    return [decodeFormText(name), decodeFormText(field.slice(name.length + 1))]
  })
  return Object.fromEntries(entries)
}

function setBodyParser(app: FastifyInstance, parse: (body: Buffer) => unknown): void {
  app.removeAllContentTypeParsers()
  app.addContentTypeParser('*', { parseAs: 'buffer' }, async (_request: FastifyRequest, body: Buffer) => parse(body))
}

export function parseJsonBody(body: Buffer): unknown {
  return body.length === 0 ? undefined : parseJson(decodeUtf8(body).replace(/^\ufeff/, ''), 'The body', MAX_KEYS)
}

/** Parses every body as JSON, whatever its Content-Type, since "curl -d" calls everything a form. */
export function acceptJson(app: FastifyInstance): void {
  setBodyParser(app, parseJsonBody)
}

export function acceptForms(app: FastifyInstance): void {
  setBodyParser(app, (body) => parseForm(decodeUtf8(body)))
}

/** Hands every body to the routes as bytes, whatever type the client declared. */
export function acceptAnyBody(app: FastifyInstance): void {
  app.decorateRequest('declaredType', '')
  app.addHook('onRequest', async (request) => {
    request.declaredType = request.headers['content-type'] ?? ''
    request.raw.headers['content-type'] = 'application/octet-stream'
  })
  setBodyParser(app, (body) => body)
}

export function bodyBytes(request: FastifyRequest): Buffer {
  return Buffer.isBuffer(request.body) ? request.body : Buffer.alloc(0)
}
