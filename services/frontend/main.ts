import { once } from 'node:events'
import { readFile, rm } from 'node:fs/promises'
import { createServer as createHttpServer, type RequestListener } from 'node:http'
import { createServer as createHttpsServer } from 'node:https'
import { cannotListen } from '#runtime/address'
import { liveFile } from '#runtime/files'
import { createLogger, type Logger } from '#runtime/log'
import { createRegistry } from '#runtime/metrics'
import { parseChecked } from '#runtime/schema'
import type { RunningService } from '#runtime/service'
import { Routing } from '#types/frontend'
import { CERTIFICATE_PORT, nodeFiles, ROUTER_SOCKET } from './files.ts'
import { KeyCache } from './key-cache.ts'
import { KeySync } from './key-sync.ts'
import { answerRoute, certificateResponder, type Responder, send } from './router.ts'
import { RoutingTable } from './routing.ts'

export interface RouterOptions {
  dir: string
  routing: string
  guid: string
  address: string
}

function listener(respond: Responder, log: Logger): RequestListener {
  return async (request, response) => {
    try {
      send(response, await respond(request))
    } catch (error) {
      log.error({ err: error }, 'A look-up failed')
      send(response, { status: 500, text: 'The frontend failed to route this request.\n' })
    }
  }
}

/** The process beside Caddy that knows the sites. It is asked at every request, so it uses no framework. */
export async function startRouter({ dir, routing, guid, address }: RouterOptions): Promise<RunningService> {
  const log = createLogger('router')
  const files = nodeFiles(dir)
  const read = (path: string): Promise<string> => readFile(path, 'utf8')
  const table = liveFile(routing, (text) => new RoutingTable(parseChecked(Routing, text, routing)))
  const cache = await KeyCache.open(files.database)
  const sync = new KeySync(() => table().routing.kedifa, { ...files.member, holder: { name: guid } }, cache, log)

  const sites = { name: 'slapstack_sites', help: 'Its sites.', read: () => ({ served: table().routing.sites.length }) }
  const metrics = createRegistry([sites])
  const respondOnSocket: Responder = (request) => {
    if (request.url === '/metrics') return metrics.metrics().then((text) => ({ status: 200, text }))
    if (request.url !== '/health') return answerRoute(request, table(), guid)
    const failure = sync.failure()
    return failure ? { status: 503, text: failure } : { status: 200 }
  }
  const routes = createHttpServer({ keepAliveTimeout: 0, maxHeaderSize: 256 * 1024 }, listener(respondOnSocket, log))

  // Caddy can ask for certificates over TCP only, which other partitions reach too: hence TLS and a password.
  const fallback = (await read(files.fallback.certFile)) + (await read(files.fallback.keyFile))
  const certificates = createHttpsServer(
    { key: await read(files.router.keyFile), cert: await read(files.router.certFile) },
    listener(certificateResponder({ table, cache, fallback, secret: await read(files.secret) }), log),
  )
  const endpoint = { host: address, port: CERTIFICATE_PORT }
  await once(certificates.listen(endpoint), 'listening').catch((error) => Promise.reject(cannotListen(endpoint, error)))

  process.chdir(dir)
  await rm(ROUTER_SOCKET, { force: true })
  await once(routes.listen(ROUTER_SOCKET), 'listening')

  return {
    async stop() {
      for (const server of [routes, certificates]) server.close()
      await sync.stop()
      await cache.close()
    },
  }
}
