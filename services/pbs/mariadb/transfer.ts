import { open, rm } from 'node:fs/promises'
import type { Server } from '#runtime/http/server'
import { randomToken } from '#runtime/secrets'
import { LogFilesQuery } from '#types/streaming'
import { extractTransactions } from './extraction.ts'

/** Serves the transactions that a standby lacks before its promotion. They pass through a file beside `scratch`. */
export function addTransactionRoute(app: Server, scratch: () => string, files: () => Promise<string[]>): void {
  const options = { config: { access: ['import', 'follower'] }, schema: { querystring: LogFilesQuery } }
  app.get('/v1/stream/transactions', options, async ({ query }, reply) => {
    const path = `${scratch()}.${randomToken(8)}`
    try {
      await extractTransactions(await files(), path, { after: query.from })
      return reply.type('application/octet-stream').send((await open(path)).createReadStream())
    } finally {
      await rm(path, { force: true })
    }
  })
}
