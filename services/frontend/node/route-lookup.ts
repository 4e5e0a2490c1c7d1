import { ROUTER_SOCKET } from '../files.ts'
import {
  ASK_PATH,
  ASKED,
  COMMON_FIELDS,
  EDITS,
  type Edit,
  type Field,
  HAS_RARE_FIELDS,
  headerOf,
  RARE_FIELDS,
  routed,
} from '../protocol.ts'

function keep(fields: readonly Field[]): object {
  const entries = fields.map((field) => [field, `{http.reverse_proxy.header.${headerOf(field)}}`])
  return { handle: [{ handler: 'vars', ...Object.fromEntries(entries) }] }
}

function inRequest(operations: object): object {
  return { handler: 'headers', request: operations }
}

function inResponse(operations: object): object {
  return { handler: 'headers', response: { ...operations, deferred: true } }
}

const EDITORS: Record<Edit, object> = {
  // Unlike a rewritten URI, this keeps the path's escapes and expands nothing that the visitor wrote.
  path: { handler: 'rewrite', path_regexp: [{ find: '(?s)^.*$', replace: routed('path') }] },
  cookie: inRequest({ set: { Cookie: [routed('cookie')] } }),
  codings: inRequest({ set: { 'Accept-Encoding': [routed('codings')] } }),
  hsts: inResponse({ set: { 'Strict-Transport-Security': [routed('hsts')] } }),
  nocookie: inRequest({ delete: ['Cookie'] }),
  nocontrol: inRequest({ delete: ['Cache-Control', 'Pragma'] }),
  noforgery: inRequest({
    delete: ['Forwarded', 'Remote-User', 'Remote_User', 'X_Forwarded*', 'X-Forwarded_*', 'X_Real*', 'X-Real_*'],
  }),
  novia: inResponse({ delete: ['Via'] }),
  nohttp3: inResponse({ delete: ['Alt-Svc'] }),
}

/** The handler that asks the router, keeps its route in variables and makes the edits that it names. */
export function askRouter(port: number): object {
  const edits = EDITS.map((edit) => ({ match: [{ not: [{ vars: { [edit]: [''] } }] }], handle: [EDITORS[edit]] }))
  return {
    handler: 'reverse_proxy',
    upstreams: [{ dial: `unix/${ROUTER_SOCKET}` }],
    // Requests wait while the router restarts.
    load_balancing: { try_duration: '10s', try_interval: '50ms' },
    transport: { protocol: 'http', compression: false, keep_alive: { max_idle_conns_per_host: 256 } },
    rewrite: { method: 'GET', uri: `${ASK_PATH}?` },
    headers: {
      request: {
        set: {
          [ASKED.scheme]: ['{http.request.scheme}'],
          [ASKED.port]: [String(port)],
          [ASKED.uri]: ['{http.request.orig_uri}'],
          [ASKED.method]: ['{http.request.orig_method}'],
          [ASKED.upgrade]: ['{http.request.header.Upgrade}'],
          [ASKED.length]: ['{http.request.header.Content-Length}'],
        },
        delete: ['Connection', 'Upgrade', 'Expect'],
      },
    },
    handle_response: [
      {
        match: { status_code: [204], headers: { [HAS_RARE_FIELDS]: ['yes'] } },
        routes: [keep([...COMMON_FIELDS, ...RARE_FIELDS, ...EDITS]), ...edits],
      },
      { match: { status_code: [204] }, routes: [keep(COMMON_FIELDS)] },
    ],
  }
}
