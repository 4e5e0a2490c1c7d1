import { formatEndpoint, httpsUrl } from '#runtime/system/address'
import type { NodeSetup, Scheme } from '#types/frontend'
import { LOG_FIELDS_HANDLER, SPOOL_LOG } from '../access-log.ts'
import { PRIVATE_CADDY } from '../caddy-program.ts'
import { OWN_PORTS } from '../files.ts'
import { placeholderOf, viaEntry } from '../protocol.ts'
import type { AdminConfig } from './admin-files.ts'
import { ERROR_ROUTES, laneRoutes } from './lanes.ts'
import { routeLookupHandler } from './route-lookup.ts'

const LOCALHOST = '127.0.0.1'
const SERVER_DEFAULTS = {
  automatic_https: { disable: true },
  max_header_bytes: 64 * 1024,
  read_header_timeout: '60s',
  errors: { routes: ERROR_ROUTES },
}

/** Caddy's own Server header would stand beside the backend's, and its Alt-Svc would name the port behind any DNAT. */
const dropOwnHeaders = { handler: 'headers', response: { delete: ['Server', 'Alt-Svc'] } }

interface PublicPort {
  scheme: Scheme
  hosts: string[]
  port: number
}

/** Each port has a server of its own, since Caddy 2.6 has no placeholder for the port that a request came to. */
function publicPortsOf(
  { address, localIpv6, settings: { ports, extraAddresses } }: NodeSetup,
  scheme: Scheme,
): PublicPort[] {
  const port = ports[scheme]
  const localPort = scheme === 'https' ? ports.localHttps : ports.localHttp
  const hosts = [address, ...(localIpv6 ? [localIpv6] : []), ...extraAddresses]
  if (localPort === port) return [{ scheme, hosts: [...hosts, LOCALHOST], port }]
  return [{ scheme, hosts, port }, ...(localPort ? [{ scheme, hosts: [LOCALHOST], port: localPort }] : [])]
}

function publicServer(
  { guid, address, settings }: NodeSetup,
  { scheme, hosts, port }: PublicPort,
  adminConfig: AdminConfig,
): object {
  const { http2, http3Port } = settings
  const hasHttp3 = scheme === 'https' && http3Port !== null
  const advertise = { handler: 'headers', response: { set: { 'Alt-Svc': [`h3=":${http3Port}"; ma=3600`] } } }
  const set = {
    // Recent versions would otherwise put the name of an HTTPS backend in its place.
    Host: ['{http.request.hostport}'],
    'X-Real-Ip': ['{http.request.remote.host}'],
    'X-Forwarded-Port': [placeholderOf('port')],
  }
  return {
    ...SERVER_DEFAULTS,
    listen: [...new Set(hosts.map((host) => formatEndpoint({ host, port })))],
    protocols: ['h1', ...(scheme === 'https' && http2 ? ['h2'] : []), ...(hasHttp3 ? ['h3'] : [])],
    ...(scheme === 'https' && { tls_connection_policies: [{ default_sni: 'invalid' }] }),
    logs: {},
    routes: [
      { handle: [LOG_FIELDS_HANDLER, dropOwnHeaders, ...(hasHttp3 ? [advertise] : [])] },
      ...adminConfig.routes[scheme],
      { handle: [routeLookupHandler(address, port)] },
      ...laneRoutes(settings, { set, add: { Via: [viaEntry(guid)] } }),
    ],
  }
}

/**
 * Returns the configuration of the edge, the node's public Caddy. It names no site, so it never has to be reloaded: a
 * reload would close every site's WebSockets.
 */
export function edgeConfig(setup: NodeSetup, secret: string, adminConfig: AdminConfig): object {
  // As a password, the secret is left out of the errors that Caddy logs.
  const router = httpsUrl({ host: setup.address, port: OWN_PORTS.certificates }).replace('//', `//caddy:${secret}@`)
  const { log, ...base } = PRIVATE_CADDY
  const publicPorts = [...publicPortsOf(setup, 'https'), ...publicPortsOf(setup, 'http')]
  const servers = publicPorts.map((publicPort) => [
    `${publicPort.scheme}-${publicPort.port}`,
    publicServer(setup, publicPort, adminConfig),
  ])
  return {
    ...base,
    logging: { logs: { default: log, spool: SPOOL_LOG } },
    apps: {
      http: {
        grace_period: '3s',
        servers: Object.fromEntries(servers),
      },
      tls: {
        disable_ocsp_stapling: true,
        certificates: adminConfig.certificates,
        automation: { policies: [{ get_certificate: [{ via: 'http', url: `${router}/` }] }] },
      },
    },
  }
}
