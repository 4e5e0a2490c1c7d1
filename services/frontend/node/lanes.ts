import type { NodeSettings } from '#types/frontend'
import { unmarkHandlers } from '../cache-keys.ts'
import { textAnswer } from '../caddy-program.ts'
import { CUSTOM_FIELDS, HOW_IT_CAME, headerOf, type Lane, routed, UNREACHABLE } from '../protocol.ts'

export type Headers = Record<string, string[]>

/** What a proxy adds to the request, and to the response. */
export interface Hop {
  set: Headers
  add: Headers
}

function handlers({ connectTimeout, requestTimeout }: NodeSettings, hop: Hop): Record<Lane, object | object[]> {
  function proxy(request: object, transport: object = {}): object {
    return {
      handler: 'reverse_proxy',
      upstreams: [{ dial: routed('dial') }],
      flush_interval: '50ms',
      transport: {
        protocol: 'http',
        compression: false,
        dial_timeout: `${connectTimeout}s`,
        response_header_timeout: `${requestTimeout}s`,
        keep_alive: { max_idle_conns: 1024, max_idle_conns_per_host: 128, idle_timeout: '60s' },
        ...transport,
      },
      headers: { request: { ...hop, ...request }, response: { add: hop.add, delete: ['Alt-Svc'] } },
    }
  }
  const tls = { tls: { insecure_skip_verify: true, handshake_timeout: `${connectTimeout}s` } }
  const renamed = { set: { ...hop.set, Host: [routed('host')] } }
  const h2c = { versions: ['h2c', '2'] }
  const toCustom = Object.fromEntries(CUSTOM_FIELDS.map((field) => [headerOf(field), [routed(field)]]))
  // The busiest come first, since Caddy tries them in turn.
  return {
    plain: proxy({}),
    tls: proxy({}, tls),
    cache: [...unmarkHandlers(), proxy(renamed)],
    redirect: {
      handler: 'static_response',
      status_code: routed('status'),
      headers: { Location: [routed('location')] },
    },
    answer: textAnswer(routed('status'), routed('text')),
    // Requests wait while a site's own Caddy is replaced.
    custom: {
      ...proxy({ set: { ...renamed.set, ...toCustom } }),
      load_balancing: { try_duration: '5s', try_interval: '50ms' },
    },
    h2c: proxy({}, h2c),
    'plain-opaque': proxy({ delete: HOW_IT_CAME }),
    'tls-opaque': proxy({ delete: HOW_IT_CAME }, tls),
    'h2c-opaque': proxy({ delete: HOW_IT_CAME }, h2c),
  }
}

/** The routes that carry out what the router has decided. */
export function laneRoutes(settings: NodeSettings, hop: Hop): object[] {
  return Object.entries(handlers(settings, hop)).map(([lane, handler]) => ({
    match: [{ vars: { lane: [lane] } }],
    handle: [handler].flat(),
  }))
}

export const ERROR_ROUTES = [
  {
    match: [{ vars: { '{http.error.status_code}': ['502'] } }],
    handle: [textAnswer(503, UNREACHABLE)],
  },
  { handle: [textAnswer('{http.error.status_code}', '{http.error.status_text}')] },
]
