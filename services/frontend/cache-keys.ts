import { createHmac } from 'node:crypto'
import { sha256 } from '#runtime/secrets'
import type { Scheme, Site } from '#types/frontend'
import type { JsonObject } from './caddy-program.ts'

/**
 * The cache takes only these methods. Every request comes from Caddy, so it could not tell who asks it to PURGE or
 * PUSH.
 */
export const CACHE_METHODS = ['GET', 'HEAD', 'POST', 'PUT', 'PATCH', 'DELETE']

/** The cache has this name in the Via header. */
export const CACHE_NAME = 'slapstack-cache'

/** The router adds these to an answer's headers for the cache to read, and Caddy takes them out again. */
export const CACHE_MARKS = {
  'Cache-Control': 'no-store=slapstack',
  // Caddy cannot tell the router that a request has a chunked body, so this keeps stored answers from such a request.
  Vary: 'Transfer-Encoding',
} as const

/**
 * Returns the label that goes in front of the Host of each request to the cache. The label keeps the objects of sites
 * apart, also when a name passes from one site to another. It cannot be guessed, so whoever else reaches the cache's
 * port gets nothing.
 */
export function cacheLabel(secret: string, site: Site, scheme: Scheme): string {
  const origin = JSON.stringify([site.reference, scheme, site.http?.url, site.https?.url, site.zope])
  return `${scheme}-${createHmac('sha256', secret).update(origin).digest('hex').slice(0, 32)}`
}

/** This digest follows the label, since Traffic Server's own key is the same for `/a%2Fb` and `/a/b`. */
export function targetDigest(target: string): string {
  return sha256(target).slice(0, 24)
}

export function cacheHost(label: string, digest: string, host: string): string {
  return `${label}-${digest}.${host}`
}

export function readCacheHost(text: string): { label: string; scheme: Scheme; host: string } | undefined {
  const [, label, scheme, host = ''] = /^((https?)-[0-9a-f]{32})(?:-[0-9a-f]*)?\.(.+)$/.exec(text) ?? []
  return label ? { label, scheme: scheme as Scheme, host } : undefined
}

/** A snippet reaches the cache through `%(cache_access)s`. */
export function needsCache({ cached, custom }: Site): boolean {
  return cached ?? Object.values(custom ?? {}).some((text) => text?.includes('%(cache_access)s'))
}

/** Returns the Caddy handlers that take the marks out of the answer of the proxy that follows them. */
export function unmarkHandlers(): JsonObject[] {
  const edit = (edits: JsonObject): JsonObject => ({ handler: 'headers', response: { deferred: true, ...edits } })
  const marks = Object.entries(CACHE_MARKS)
  const replace = Object.fromEntries(
    marks.map(([name, mark]) => [name, [{ search_regexp: `, ${mark}$`, replace: '' }]]),
  )
  // Deferred edits are made last first, so a header is deleted only if the mark was all that it held.
  return [
    edit({ replace }),
    ...marks.map(([name, mark]) => edit({ require: { headers: { [name]: [mark] } }, delete: [name] })),
  ]
}
