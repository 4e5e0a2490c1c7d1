/** How Caddy and the router talk. Caddy asks at every request, and gets a route in the headers of a 204. */

export const ASK_PATH = '/route'

/** What the question's own request line cannot say. */
export const ASKED = {
  scheme: 'x-visit-scheme',
  port: 'x-visit-port',
  uri: 'x-visit-uri',
  method: 'x-visit-method',
  upgrade: 'x-visit-upgrade',
  length: 'x-visit-length',
} as const

/** What an opaque lane leaves out. */
export const HOW_IT_CAME = ['X-Real-Ip', 'X-Forwarded-Proto', 'X-Forwarded-Port']

export const UNREACHABLE = "This site's backend cannot be reached."

export type Transport = 'plain' | 'tls' | 'h2c'

/** Each is one fixed handler in Caddy. An opaque one does not say how the visitor came. */
export type Lane = Transport | `${Transport}-opaque` | 'cache' | 'custom' | 'answer' | 'redirect'

export const COMMON_FIELDS = ['lane', 'dial', 'site', 'port'] as const

/** A site's own Caddy gets these as headers: the digest of the request's target, and whether it may ask the cache. */
export const CUSTOM_FIELDS = ['digest', 'lookup'] as const

/** Caddy reads these only from a route that has one, which keeps the others quick. */
export const RARE_FIELDS = ['host', 'status', 'text', 'location', ...CUSTOM_FIELDS] as const
export const EDITS = [
  'path',
  'cookie',
  'codings',
  'hsts',
  'nocookie',
  'nocontrol',
  'noforgery',
  'novia',
  'nohttp3',
] as const

export type Edit = (typeof EDITS)[number]
export type Field = (typeof COMMON_FIELDS)[number] | (typeof RARE_FIELDS)[number] | Edit
export type Fields = Partial<Record<Field, string>>
export type Route = Fields & { lane: Lane }

export const HAS_RARE_FIELDS = 'X-Route-More'

const HEADERS = Object.fromEntries(
  [...COMMON_FIELDS, ...RARE_FIELDS, ...EDITS].map((field) => [
    field,
    `X-Route-${field[0]?.toUpperCase()}${field.slice(1)}`,
  ]),
) as Record<Field, string>
const COMMON = new Set<Field>(COMMON_FIELDS)

/** As Go spells it, since Caddy's placeholders are case-sensitive. */
export function headerOf(field: Field): string {
  return HEADERS[field]
}

/** The placeholder of one of the route's fields. Caddy does not expand what it holds. */
export function routed(field: Field): string {
  return `{http.vars.${field}}`
}

/** Names and values in turn, as `writeHead` takes them. */
export function routeHeaders(route: Route): string[] {
  const headers: string[] = []
  let hasRare = false
  for (const field of Object.keys(route) as Field[]) {
    const value = route[field]
    if (!value) continue
    headers.push(HEADERS[field], value)
    hasRare ||= !COMMON.has(field)
  }
  return hasRare ? [...headers, HAS_RARE_FIELDS, 'yes'] : headers
}

export function viaEntry(guid: string): string {
  return `1.1 slapstack-${guid}`
}
