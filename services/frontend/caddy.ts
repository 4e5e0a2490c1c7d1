import { formatEndpoint } from '#runtime/address'
import type { FrontendNodeSetup } from '#types/frontend'
import { CERTIFICATE_PORT, ROUTER_SOCKET } from './files.ts'
import type { Transport } from './routing.ts'

/** The headers in which Caddy and the router talk. */
export const ASKED = { scheme: 'x-visit-scheme', uri: 'x-visit-uri' } as const
export const ANSWERED = { transport: 'x-route-transport', dial: 'x-route-dial', prefix: 'x-route-prefix' } as const

export function viaEntry(guid: string): string {
  return `1.1 slapstack-${guid}`
}

/** Asks the router. A 204 carries the route; any other answer goes to the visitor as it is. */
const askRouter = {
  handler: 'reverse_proxy',
  upstreams: [{ dial: `unix/${ROUTER_SOCKET}` }],
  load_balancing: { try_duration: '5s', try_interval: '50ms' },
  rewrite: { method: 'GET', uri: '/route?' },
  headers: {
    request: {
      set: { [ASKED.scheme]: ['{http.request.scheme}'], [ASKED.uri]: ['{http.request.orig_uri}'] },
      delete: ['Connection', 'Upgrade', 'Expect', 'Cookie', 'Authorization'],
    },
  },
  handle_response: [
    {
      match: { status_code: [204] },
      routes: [
        {
          handle: [
            {
              handler: 'vars',
              transport: '{http.reverse_proxy.header.X-Route-Transport}',
              dial: '{http.reverse_proxy.header.X-Route-Dial}',
              prefix: '{http.reverse_proxy.header.X-Route-Prefix}',
            },
          ],
        },
      ],
    },
  ],
}

// Unlike a rewritten URI, this keeps the path's escapes and expands nothing that the visitor wrote.
const addPrefix = { handler: 'rewrite', path_regexp: [{ find: '^/', replace: '{http.vars.prefix}/' }] }

const TRANSPORTS: Record<Transport, object> = {
  plain: {},
  tls: { tls: { insecure_skip_verify: true } },
  'verified-tls': { tls: {} },
}

function proxyRoutes(guid: string): object[] {
  return Object.entries(TRANSPORTS).map(([name, options]) => ({
    match: [{ vars: { transport: [name] } }],
    handle: [
      {
        handler: 'reverse_proxy',
        upstreams: [{ dial: '{http.vars.dial}' }],
        transport: { protocol: 'http', compression: false, ...options },
        headers: {
          request: { set: { 'X-Real-Ip': ['{http.request.remote.host}'] }, add: { Via: [viaEntry(guid)] } },
        },
      },
    ],
  }))
}

/** It names no site, so it never has to be reloaded: a reload would close every site's WebSockets. */
export function caddyConfig({ guid, address, ports }: FrontendNodeSetup, secret: string): object {
  function server(port: number, localPort: number | null): object {
    const endpoints = [{ host: address, port }, ...(localPort ? [{ host: '127.0.0.1', port: localPort }] : [])]
    return {
      listen: endpoints.map(formatEndpoint),
      protocols: ['h1', 'h2'],
      automatic_https: { disable: true },
      routes: [{ handle: [askRouter, addPrefix] }, ...proxyRoutes(guid)],
    }
  }
  // As a password, the secret is left out of the errors that Caddy logs.
  const certificateUrl = `https://caddy:${secret}@${formatEndpoint({ host: address, port: CERTIFICATE_PORT })}/`
  return {
    admin: { disabled: true, config: { persist: false } },
    storage: { module: 'file_system', root: 'caddy-storage' },
    logging: { logs: { default: { level: 'WARN' } } },
    apps: {
      http: {
        grace_period: '3s',
        servers: {
          https: { ...server(ports.https, ports.localHttps), tls_connection_policies: [{ default_sni: 'invalid' }] },
          http: server(ports.http, ports.localHttp),
        },
      },
      tls: {
        disable_ocsp_stapling: true,
        automation: { policies: [{ get_certificate: [{ via: 'http', url: certificateUrl }] }] },
      },
    },
  }
}
