import { readdir, readFile } from 'node:fs/promises'
import { extname, join } from 'node:path'
import type { FastifyReply } from 'fastify'
import * as Type from 'typebox'
import type { Server } from '#runtime/http/server'
import { notFound } from '../errors.ts'

const POLICY = [
  "default-src 'none'",
  ...['script', 'style', 'img', 'connect'].map((kind) => `${kind}-src 'self'`),
  ...['base-uri', 'form-action', 'frame-ancestors', 'trusted-types'].map((directive) => `${directive} 'none'`),
  "require-trusted-types-for 'script'",
].join('; ')

const HEADERS = {
  'content-security-policy': POLICY,
  'cross-origin-opener-policy': 'same-origin',
  'cross-origin-resource-policy': 'same-origin',
  'referrer-policy': 'same-origin',
  'x-content-type-options': 'nosniff',
}

const TYPES: Record<string, string> = {
  '.html': 'text/html; charset=utf-8',
  '.js': 'text/javascript; charset=utf-8',
  '.css': 'text/css; charset=utf-8',
  '.svg': 'image/svg+xml',
}

/** The built console, by file name. It is kept in memory, so that an upgrade on disk never mixes two builds. */
export type ConsoleFiles = ReadonlyMap<string, Buffer>

export async function readConsole(directory: string): Promise<ConsoleFiles> {
  const files = new Map<string, Buffer>()
  for (const name of await readdir(directory)) files.set(name, await readFile(join(directory, name)))
  return files
}

export function addConsoleRoutes(app: Server, files: ConsoleFiles): void {
  function send(reply: FastifyReply, name: string): FastifyReply {
    const content = files.get(name)
    if (!content) throw notFound('NO_FILE', 'The console has no such file.', 'Reload its page.')
    // The name of every other file holds a hash of its content.
    const caching = name === 'index.html' ? 'no-store' : 'max-age=31536000, immutable'
    return reply.headers({ ...HEADERS, 'cache-control': caching, 'content-type': TYPES[extname(name)] }).send(content)
  }
  const config = { access: 'public' } as const
  app.get('/', { config }, (_request, reply) => send(reply, 'index.html'))
  app.get('/assets/:file', { config, schema: { params: Type.Object({ file: Type.String() }) } }, ({ params }, reply) =>
    send(reply, params.file),
  )
}
