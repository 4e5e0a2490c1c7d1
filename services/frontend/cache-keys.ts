import { createHmac } from 'node:crypto'
import type { Scheme, Site } from '#types/frontend'

/** Others go around the cache: it cannot tell who asks it to PURGE or PUSH, since every request comes from Caddy. */
export const CACHE_METHODS = ['GET', 'HEAD', 'POST', 'PUT', 'PATCH', 'DELETE']

/**
 * The label in front of the Host of each request to the cache. It keeps the objects of sites apart, also where a name
 * passes from one to another. It cannot be guessed, so whoever else reaches the cache's port gets nothing.
 */
export function cacheLabel(secret: string, site: Site, scheme: Scheme): string {
  const origin = JSON.stringify([site.reference, scheme, site.http?.url, site.https?.url, site.zope])
  return `${scheme}-${createHmac('sha256', secret).update(origin).digest('hex').slice(0, 32)}`
}

export function readCacheHost(text: string): { label: string; scheme: Scheme; host: string } | undefined {
  const [, label, scheme, host = ''] = /^((https?)-[0-9a-f]{32})\.(.+)$/.exec(text) ?? []
  return label ? { label, scheme: scheme as Scheme, host } : undefined
}

/** A snippet reaches the cache through `%(cache_access)s`. */
export function needsCache({ cached, custom }: Site): boolean {
  return cached ?? Object.values(custom ?? {}).some((text) => text?.includes('%(cache_access)s'))
}
