import { isIP } from 'node:net'
import { withoutBrackets } from '#runtime/formats/hosts'
import { formatEndpoint } from '#runtime/system/address'
import type { Scheme } from '#types/frontend'
import { cacheHost, unmarkHandlers } from '../cache-keys.ts'
import { badConfiguration, type Json, type JsonObject } from '../caddy-program.ts'
import { OWN_PORTS } from '../files.ts'
import { normaliseSiteName } from '../host-names.ts'
import { addressMatcher, isLocalHost, isOwnPort } from '../local-addresses.ts'
import { placeholderOf } from '../protocol.ts'

/** `%(cache_access)s` expands to this address, which is replaced by the cache's before the site's Caddy runs. */
export const CACHE_DIAL = 'cache.invalid:80'

// A site's Caddy runs as the user that holds every site's key. So it gets only what reads no file and opens no socket.
const HANDLERS = `authentication copy_response copy_response_headers encode error headers map request_body
  reverse_proxy rewrite static_response subroute vars`
const MATCHERS = 'header header_regexp host method not path path_regexp query vars vars_regexp'
const PROXY_OPTIONS = `handler upstreams transport headers load_balancing health_checks flush_interval handle_response
  rewrite buffer_requests buffer_responses max_buffer_size request_buffers response_buffers stream_timeout`
const TRANSPORT_OPTIONS = `protocol tls keep_alive compression max_conns_per_host dial_timeout dial_fallback_delay
  response_header_timeout expect_continue_timeout max_response_header_size write_buffer_size read_buffer_size
  read_timeout write_timeout versions`
const TLS_OPTIONS = 'insecure_skip_verify handshake_timeout server_name renegotiation'
const CHECK_OPTIONS = 'uri path headers method interval timeout passes fails max_size expect_status expect_body'

export interface ConfinerOptions {
  scheme: Scheme
  address: string
  allowsLocalBackends: boolean
  cacheLabel: string
}

function objectAt(value: Json | undefined): JsonObject {
  return typeof value === 'object' && value !== null && !Array.isArray(value) ? value : {}
}

function listAt(value: Json | undefined): JsonObject[] {
  return Array.isArray(value) ? value.map(objectAt) : []
}

function allowOnly(names: readonly string[], allowed: string): void {
  const other = names.find((name) => !allowed.split(/\s+/).includes(name))
  if (other) throw badConfiguration(`"${other}" is not available on a shared frontend`)
}

/** Checks the routes that Caddy made of a snippet, and adapts them to run behind the edge, the node's public Caddy. */
export class Confiner {
  /** The host names that the routes answer to. */
  readonly names = new Set<string>()

  constructor(private readonly options: ConfinerOptions) {}

  confine(routes: readonly JsonObject[]): JsonObject[] {
    // The request comes over a local socket, so the edge's headers say what the connection cannot.
    const text = JSON.stringify(routes)
      .replace(/\{http\.(request\.remote(\.host)?|vars\.client_ip)\}/g, '{http.request.header.X-Real-Ip}')
      .replaceAll('{http.request.scheme}', this.options.scheme)
    if (/\{(file|env|system)\./.test(text))
      throw badConfiguration('it may read no file, variable or fact of the machine')
    const copy: JsonObject[] = JSON.parse(text)
    this.confineRoutes(copy)
    return copy
  }

  private confineRoutes(routes: Json | undefined): void {
    for (const route of listAt(routes)) {
      this.confineMatchers(route.match)
      route.handle = listAt(route.handle).map((handler) => this.confineHandler(handler))
    }
  }

  private confineMatchers(sets: Json | undefined, isNegated = false): void {
    for (const set of listAt(sets)) {
      allowOnly(Object.keys(set), MATCHERS)
      this.confineMatchers(set.not, true)
      if (!Array.isArray(set.host)) continue
      const names = set.host.map((host) => {
        const name = normaliseSiteName(String(host))
        if (!name) throw badConfiguration(`${JSON.stringify(host)} is no host name`)
        return name
      })
      set.host = [...new Set(names)]
      if (!isNegated) for (const name of names) this.names.add(name)
    }
  }

  private confineHandler(handler: JsonObject): JsonObject {
    allowOnly([String(handler.handler)], HANDLERS)
    if (handler.handler === 'reverse_proxy') return this.confineProxy(handler)
    if (handler.handler === 'subroute') {
      this.confineRoutes(handler.routes)
      this.confineRoutes(objectAt(handler.errors).routes)
    }
    return handler
  }

  private confineProxy(proxy: JsonObject): JsonObject {
    const transport = objectAt(proxy.transport)
    allowOnly(Object.keys(proxy), PROXY_OPTIONS)
    allowOnly([String(transport.protocol ?? 'http')], 'http')
    allowOnly(Object.keys(transport), TRANSPORT_OPTIONS)
    allowOnly(Object.keys(objectAt(transport.tls)), TLS_OPTIONS)
    allowOnly(Object.keys(objectAt(objectAt(proxy.health_checks).active)), CHECK_OPTIONS)
    this.confineMatchers(objectAt(proxy.load_balancing).retry_match, true)
    for (const { routes } of listAt(proxy.handle_response)) this.confineRoutes(routes)

    const upstreams = listAt(proxy.upstreams)
    const usesCache = upstreams.some(({ dial }) => dial === CACHE_DIAL)
    if (usesCache && upstreams.length > 1) throw badConfiguration('the cache must be the only backend of its proxy')
    if (!usesCache) for (const { dial } of upstreams) this.checkBackend(String(dial))

    const headers = objectAt(proxy.headers)
    const request = objectAt(headers.request)
    const set = {
      Host: ['{http.request.hostport}'],
      'X-Forwarded-For': ['{http.request.header.X-Real-Ip}'],
      'X-Forwarded-Proto': [this.options.scheme],
      'X-Forwarded-Host': ['{http.request.hostport}'],
      ...objectAt(request.set),
      ...(usesCache && {
        Host: [cacheHost(this.options.cacheLabel, placeholderOf('digest'), '{http.request.hostport}')],
      }),
    }
    proxy.headers = { ...headers, request: { ...request, set } }
    return usesCache ? this.throughCache(proxy) : proxy
  }

  /**
   * The router has said whether the request may ask the cache. If not, it goes straight to the server behind the cache.
   */
  private throughCache(proxy: JsonObject): JsonObject {
    const to = (port: number): JsonObject => ({
      ...proxy,
      upstreams: [{ dial: formatEndpoint({ host: this.options.address, port }) }],
    })
    const routes: JsonObject[] = [
      { match: [{ vars: { lookup: ['yes'] } }], handle: [...unmarkHandlers(), to(OWN_PORTS.cache)] },
      { handle: [to(OWN_PORTS.behindCache)] },
    ]
    return { handler: 'subroute', routes }
  }

  private checkBackend(dial: string): void {
    const [, bracketed, port] = /^([\w.:[\]-]+):(\d+)$/.exec(dial) ?? []
    if (!bracketed) throw badConfiguration(`the backend ${JSON.stringify(dial)} is not a fixed host and port`)
    const host = withoutBrackets(bracketed).toLowerCase()
    const isOwn = isOwnPort(Number(port)) && (!isIP(host) || addressMatcher(this.options.address)(host))
    if (isOwn || (isLocalHost(host) && !this.options.allowsLocalBackends))
      throw badConfiguration(`the backend ${dial} belongs to the frontend's machine`)
  }
}
