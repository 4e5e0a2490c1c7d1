import type { IncomingHttpHeaders } from 'node:http'
import type { Site } from '#types/frontend'
import type { RouteFields } from '../protocol.ts'

/** The content codings, best first. */
const CODINGS = ['zstd', 'br', 'gzip', 'deflate']
/**
 * Caddy replaces the usual spellings of the forwarding headers. CGI and WSGI take these spellings for the same headers.
 */
const FORGED = /^(forwarded$|remote[-_]user$|x_(forwarded|real)|x-(forwarded|real)_)/

function offeredCodings(header: string): string[] {
  const entries = header.toLowerCase().split(',')
  return entries
    .filter((entry) => !/;\s*q\s*=\s*0(\.0*)?\s*$/.test(entry))
    .map((entry) => entry.split(';')[0]?.trim() ?? '')
}

/** Fewer spellings of Accept-Encoding make fewer copies in the cache. */
function codingsFor(site: Site, header = ''): string | undefined {
  if (['', '*'].includes(header.trim())) return site.enforcedCoding
  if (!site.prefersGzip && !site.sortsCodings) return undefined
  const offered = offeredCodings(header)
  if (site.prefersGzip && offered.includes('gzip')) return 'gzip'
  return site.sortsCodings ? CODINGS.filter((coding) => offered.includes(coding)).join(', ') : undefined
}

function cookieEdits({ droppedCookies }: Site, header: string | undefined): RouteFields | undefined {
  if (!droppedCookies || !header) return undefined
  const cookies = header.split(';').map((cookie) => cookie.trim())
  const kept = cookies.filter((cookie) => cookie && !droppedCookies.includes(cookie.split('=')[0]?.trim() ?? ''))
  if (kept.length === cookies.length) return undefined
  return kept.length > 0 ? { cookie: kept.join('; ') } : { nocookie: 'yes' }
}

/** Returns the edits for a request that goes on to a backend. */
export function requestEdits(site: Site, headers: IncomingHttpHeaders): RouteFields {
  const edits = cookieEdits(site, headers.cookie) ?? {}
  const codings = codingsFor(site, headers['accept-encoding'])
  if (codings && codings !== headers['accept-encoding']) edits.codings = codings
  if (site.ignoresNoCache && (headers['cache-control'] ?? headers.pragma)) edits.nocontrol = 'yes'
  if (Object.keys(headers).some((name) => FORGED.test(name))) edits.noforgery = 'yes'
  return edits
}
