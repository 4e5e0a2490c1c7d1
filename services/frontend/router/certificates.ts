import { hasPassword } from '#runtime/http/basic-auth'
import { FRONTEND_REFERENCE, keyIdOf } from '../site-secrets.ts'
import type { KeyCache } from './key-cache.ts'
import type { Responder } from './responders.ts'
import type { RoutingTable } from './table.ts'

export interface CertificateSources {
  table: () => RoutingTable
  cache: KeyCache
  fallback: string
  secret: string
}

/** Gives Caddy the certificate for a name: the site's, else the frontend's. An upload wins over parameters. */
export function certificateResponder({ table, cache, fallback, secret }: CertificateSources): Responder {
  return async (request) => {
    if (!hasPassword(request, 'caddy', secret)) return { status: 401 }
    const site = table().siteByHost(new URL(request.url ?? '', 'https://router').searchParams.get('server_name') ?? '')
    const { seed, bundle } = table().routing
    for (const holder of [site, { reference: FRONTEND_REFERENCE, bundle }]) {
      const text = holder && ((await cache.bundle(keyIdOf(seed, holder.reference))) ?? holder.bundle)
      if (text) return { status: 200, text }
    }
    return { status: 200, text: fallback }
  }
}
