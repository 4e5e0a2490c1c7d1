import type { IncomingMessage, ServerResponse } from 'node:http'
import { matchesHash, sha256 } from '#runtime/secrets'
import { ANSWERED, ASKED, viaEntry } from './caddy.ts'
import type { KeyCache } from './key-cache.ts'
import type { RoutingTable } from './routing.ts'

export interface Answer {
  status: number
  headers?: Record<string, string>
  text?: string
}

export type Responder = (request: IncomingMessage) => Answer | Promise<Answer>

export function send(response: ServerResponse, { status, headers, text }: Answer): void {
  response.writeHead(status, { ...(text && { 'content-type': 'text/plain; charset=utf-8' }), ...headers }).end(text)
}

/** Tells Caddy where one request goes. */
export function answerRoute({ headers }: IncomingMessage, table: RoutingTable, guid: string): Answer {
  const hops = headers.via?.split(',').map((entry) => entry.trim())
  if (hops?.includes(viaEntry(guid))) return { status: 508, text: "This site's backend leads back to the frontend.\n" }

  const route = table.route({
    secure: headers[ASKED.scheme] === 'https',
    host: headers.host ?? '',
    uri: String(headers[ASKED.uri]),
  })
  if (route.action === 'refuse') return { status: 404, text: `${route.reason}\n` }
  if (route.action === 'redirect') return { status: 302, headers: { location: route.location } }
  const { transport, dial, prefix } = route
  return { status: 204, headers: { [ANSWERED.transport]: transport, [ANSWERED.dial]: dial, [ANSWERED.prefix]: prefix } }
}

export interface CertificateSources {
  table: () => RoutingTable
  cache: KeyCache
  fallback: string
  secret: string
}

/** Gives Caddy the certificate for a name: the site's upload, else the frontend's, else the self-signed one. */
export function certificateResponder({ table, cache, fallback, secret }: CertificateSources): Responder {
  const expected = sha256(`Basic ${Buffer.from(`caddy:${secret}`).toString('base64')}`)
  return async ({ url = '', headers }) => {
    if (!matchesHash(headers.authorization ?? '', expected)) return { status: 401 }
    const site = table().siteFor(new URL(url, 'https://router').searchParams.get('server_name') ?? '')
    const own = site && (await cache.bundle(site.keyId))
    return { status: 200, text: own ?? (await cache.bundle(table().routing.masterKeyId)) ?? fallback }
  }
}
