import { LOOKUP_SOCKET } from '../files.ts'
import {
  COMMON_FIELDS,
  HAS_RARE_FIELDS,
  LOOKUP_HEADERS,
  LOOKUP_PATH,
  placeholderOf,
  RARE_FIELDS,
  ROUTE_EDITS,
  type RouteEdit,
  type RouteField,
  routeHeaderOf,
} from '../protocol.ts'

function storeInVariables(fields: readonly RouteField[]): object {
  const entries = fields.map((field) => [field, `{http.reverse_proxy.header.${routeHeaderOf(field)}}`])
  return { handle: [{ handler: 'vars', ...Object.fromEntries(entries) }] }
}

function inRequest(operations: object): object {
  return { handler: 'headers', request: operations }
}

function inResponse(operations: object): object {
  return { handler: 'headers', response: { ...operations, deferred: true } }
}

const EDIT_HANDLERS: Record<RouteEdit, object> = {
  // Unlike a rewritten URI, this keeps the path's escapes and expands nothing that the visitor wrote.
  path: { handler: 'rewrite', path_regexp: [{ find: '(?s)^.*$', replace: placeholderOf('path') }] },
  cookie: inRequest({ set: { Cookie: [placeholderOf('cookie')] } }),
  codings: inRequest({ set: { 'Accept-Encoding': [placeholderOf('codings')] } }),
  hsts: inResponse({ set: { 'Strict-Transport-Security': [placeholderOf('hsts')] } }),
  nocookie: inRequest({ delete: ['Cookie'] }),
  nocontrol: inRequest({ delete: ['Cache-Control', 'Pragma'] }),
  noforgery: inRequest({
    delete: ['Forwarded', 'Remote-User', 'Remote_User', 'X_Forwarded*', 'X-Forwarded_*', 'X_Real*', 'X-Real_*'],
  }),
  novia: inResponse({ delete: ['Via'] }),
  nohttp3: inResponse({ delete: ['Alt-Svc'] }),
}

/**
 * Returns the handler that asks the router for a route, keeps it in variables and makes the edits that it names.
 *
 * The lookup takes TLS although it stays on a socket. Caddy reads where to connect from the request, and under load it
 * can do so only after the request has gone on to its backend (caddyserver/caddy#7859). That connection would be kept
 * for lookups, and a tenant's backend would then see and route the requests of all sites. It now fails its handshake.
 */
export function routeLookupHandler(address: string, port: number): object {
  const edits = ROUTE_EDITS.map((edit) => ({
    match: [{ not: [{ vars: { [edit]: [''] } }] }],
    handle: [EDIT_HANDLERS[edit]],
  }))
  return {
    handler: 'reverse_proxy',
    upstreams: [{ dial: `unix/${LOOKUP_SOCKET}` }],
    // Requests wait while the router restarts.
    load_balancing: { try_duration: '10s', try_interval: '50ms' },
    transport: {
      protocol: 'http',
      versions: ['1.1'],
      tls: { server_name: address, handshake_timeout: '10s' },
      compression: false,
      keep_alive: { max_idle_conns_per_host: 256 },
    },
    rewrite: { method: 'GET', uri: `${LOOKUP_PATH}?` },
    headers: {
      request: {
        set: {
          Host: ['{http.request.hostport}'],
          [LOOKUP_HEADERS.scheme]: ['{http.request.scheme}'],
          [LOOKUP_HEADERS.port]: [String(port)],
          [LOOKUP_HEADERS.uri]: ['{http.request.orig_uri}'],
          [LOOKUP_HEADERS.method]: ['{http.request.orig_method}'],
          [LOOKUP_HEADERS.upgrade]: ['{http.request.header.Upgrade}'],
          [LOOKUP_HEADERS.length]: ['{http.request.header.Content-Length}'],
        },
        delete: ['Connection', 'Upgrade', 'Expect'],
      },
    },
    handle_response: [
      {
        match: { status_code: [204], headers: { [HAS_RARE_FIELDS]: ['yes'] } },
        routes: [storeInVariables([...COMMON_FIELDS, ...RARE_FIELDS, ...ROUTE_EDITS]), ...edits],
      },
      { match: { status_code: [204] }, routes: [storeInVariables(COMMON_FIELDS)] },
    ],
  }
}
