import type { IncomingHttpHeaders } from 'node:http'
import { matchesHash, sha256 } from '#runtime/secrets'
import type { Backend, Scheme, Site } from '#types/frontend'
import { cacheHost, cacheLabel, readCacheHost, targetDigest } from '../cache-keys.ts'
import { customSocket } from '../files.ts'
import { normaliseHost } from '../host-names.ts'
import { normalisePath, splitTarget } from '../paths.ts'
import type { Route, Transport } from '../protocol.ts'
import { backendFor, type Pool, poolOf, type Target } from './backend-servers.ts'
import { isWrite, mayLookUp } from './cache-rules.ts'
import { requestEdits } from './header-edits.ts'
import type { RoutingTable } from './table.ts'

/** A backend may pass a request on to another site, but not for ever. */
const MAX_PASSES = 3

/** One request, as Caddy describes it. */
export interface Question {
  scheme: Scheme
  /** The Host header, with its port if it has one. */
  host: string
  /** The port on which Caddy took it. */
  localPort: string
  uri: string
  method: string
  isUpgrade: boolean
  /** False also for a chunked one, of which Caddy cannot tell. */
  hasBody: boolean
  headers: IncomingHttpHeaders
}

/** All that a decision depends on. */
export interface Situation {
  table: RoutingTable
  secret: string
  via: string
  /** Where Caddy dials the cache, and the server behind it. */
  dials: { cache: string; origin: string }
  isCacheUp: boolean
  /** Whether a site has so many requests waiting behind the cache that it must add none. */
  isBusy(site: Site): boolean
  pick(pool: Pool): Target | undefined
  wayTo(target: Target, kind: Kind): { transport: Transport; dial: string }
}

/** A stream is a WebSocket or server-sent events, which can last for ever. */
export type Kind = 'request' | 'stream' | 'grpc'

interface Destination {
  target: Target
  /** With the backend's own in front. */
  path: string
  isOpaque: boolean
}

/** What the server behind the cache asks of a backend. */
export interface Fetch extends Destination {
  host: string
  query: string
}

interface Visit {
  site: Site
  scheme: Scheme
  hostName: string
  /** As the Host header has it, or empty. */
  port: string
  sentPath: string
  path: string
  query: string
}

function answer(status: number, text: string): Route {
  return { lane: 'answer', status: String(status), text }
}

/** After a 301 or a 302 a client may ask again with GET, and so lose the request's body. */
function redirect({ method }: Question, status: 301 | 302, location: string): Route {
  const keepingMethod = status === 301 ? 308 : 307
  return { lane: 'redirect', status: String(method === 'GET' || method === 'HEAD' ? status : keepingMethod), location }
}

function readVisit(table: RoutingTable, scheme: Scheme, host: string, uri: string): Visit | Route {
  const [, hostName = '', port = ''] = /^([^:]*)(?::(\d{0,5}))?$/.exec(host) ?? []
  const site = table.siteFor(hostName)
  if (!site) return answer(404, 'No site has this name.')
  const target = splitTarget(uri)
  if (!target) return answer(400, 'The request names no path.')
  return { site, scheme, hostName, port, sentPath: target.path, path: normalisePath(target.path), query: target.query }
}

function withPort(hostName: string, port: string | number | null): string {
  return port ? `${hostName}:${port}` : hostName
}

/** Caddy puts the path in a regular expression's replacement, where "$" is syntax. */
function pathEdit({ sentPath }: Visit, path: string): string | undefined {
  return path === sentPath ? undefined : path.replaceAll('$', '$$$$')
}

function zopePrefix({ site: { zope }, scheme, hostName }: Visit): string {
  return zope ? `/VirtualHostBase/${scheme}/${normaliseHost(hostName)}:${zope[scheme]}${zope.path}/VirtualHostRoot` : ''
}

function chooseServer({ site, scheme }: Visit, main: Backend, situation: Situation): [Pool, Target | undefined] {
  const pool = poolOf(site, main)
  const healthy = situation.pick(pool)
  if (healthy || !site.check) return [pool, healthy ?? pool.targets[0]]
  const failover = backendFor(site.failover, scheme)
  if (!failover) return [pool, undefined]
  const spare = poolOf(site, failover)
  return [spare, situation.pick(spare) ?? spare.targets[0]]
}

function destinationOf(visit: Visit, situation: Situation): Destination | Route {
  const { site, scheme, path } = visit
  const backend = backendFor(site, scheme)
  if (!backend) return answer(503, 'This site has no backend.')
  const [pool, target] = chooseServer(visit, backend, situation)
  if (!target) return answer(503, 'This site has no healthy backend.')
  const isOpaque = site.opaquePaths?.some((prefix) => path.startsWith(prefix)) ?? false
  return { target, path: pool.prefix + zopePrefix(visit) + path, isOpaque }
}

function kindOf({ isUpgrade, headers }: Question): Kind {
  if (isUpgrade || headers.accept === 'text/event-stream') return 'stream'
  return /^application\/grpc($|[+;])/.test(headers['content-type'] ?? '') ? 'grpc' : 'request'
}

function toBackend(visit: Visit, question: Question, situation: Situation): Route {
  const destination = destinationOf(visit, situation)
  if ('lane' in destination) return destination
  const { target, path, isOpaque } = destination
  // HTTP/2 has no upgrades, so a server that takes WebSockets speaks HTTP/1.1 too.
  const server = question.isUpgrade && target.http2 ? { ...target, http2: false } : target
  const { transport, dial } = situation.wayTo(server, kindOf(question))
  return { lane: isOpaque ? `${transport}-opaque` : transport, dial, path: pathEdit(visit, path) }
}

/** A visitor of one of the node's own plain ports goes to the secure one beside it. Behind a DNAT there is no port. */
function secureLocation({ hostName, port, path, query }: Visit, { routing }: RoutingTable): string {
  const { http, https, localHttp, localHttps } = routing.settings.ports
  const beside: Record<string, number | null> = { 80: null, [String(localHttp)]: localHttps, [http]: https }
  const securePort = port in beside ? (beside[port] ?? null) : port
  return `https://${withPort(hostName, securePort === 443 ? null : securePort)}${path}${query}`
}

/** The answers that need no backend. */
function redirectFor(visit: Visit, question: Question, { table }: Situation): Route | undefined {
  const { site, scheme, path, query } = visit
  if (scheme === 'http' && !site.allowsHttp) return redirect(question, 302, secureLocation(visit, table))
  if (site.defaultPath && path === '/') {
    const start = site.defaultPath + (site.defaultPath.includes('?') ? '' : query)
    return redirect(question, 301, `${scheme}://${question.host}/${start}`)
  }
  const elsewhere = site.redirects && backendFor(site, scheme)
  return elsewhere ? redirect(question, 302, elsewhere.url.replace(/\/$/, '') + path + query) : undefined
}

function asksCache({ site, path, query }: Visit, question: Question, situation: Situation): boolean {
  const { method, headers, hasBody } = question
  if (!situation.isCacheUp || situation.isBusy(site) || hasBody || kindOf(question) !== 'request') return false
  return mayLookUp(method, path + query, headers)
}

function toCustom(visit: Visit, question: Question, situation: Situation): Route {
  const { site, scheme, hostName, port, path, query } = visit
  return {
    lane: 'custom',
    dial: `unix/${customSocket(site.reference, scheme)}`,
    host: withPort(normaliseHost(hostName) ?? hostName, port),
    path: pathEdit(visit, path),
    digest: targetDigest(path + query),
    lookup: asksCache(visit, question, situation) ? 'yes' : 'no',
  }
}

/** A write skips the cache, and goes to the server behind it, which drops the URL's objects once it is done. */
function cacheDialFor(visit: Visit, question: Question, situation: Situation): string | undefined {
  if (asksCache(visit, question, situation)) return situation.dials.cache
  const invalidates = situation.isCacheUp && isWrite(question.method) && kindOf(question) === 'request'
  return invalidates ? situation.dials.origin : undefined
}

function onward(visit: Visit, question: Question, situation: Situation): Route {
  const { site, scheme, path, query } = visit
  if (site.custom?.[scheme]) return toCustom(visit, question, situation)
  const dial = site.cached && cacheDialFor(visit, question, situation)
  if (!dial) return toBackend(visit, question, situation)
  const host = cacheHost(cacheLabel(situation.secret, site, scheme), targetDigest(path + query), question.host)
  return { lane: 'cache', dial, host, path: pathEdit(visit, path) }
}

function routeOf(visit: Visit, question: Question, situation: Situation): Route {
  const { site, scheme, port } = visit
  const { headers } = question
  if (site.suspended) return answer(503, 'This site is not being served.')
  if ((headers.via?.split(situation.via).length ?? 0) > MAX_PASSES)
    return answer(508, "This site's backend leads back to the frontend.")
  const redirection = site.custom?.[scheme] ? undefined : redirectFor(visit, question, situation)
  if (redirection) return redirection
  const route = onward(visit, question, situation)
  // The Host header can only tell that the visitor came through a DNAT from the usual port.
  const usualPort = scheme === 'https' ? '443' : '80'
  route.port = port && port !== usualPort ? question.localPort : usualPort
  return Object.assign(route, requestEdits(site, headers))
}

/** Where a visitor's request goes. */
export function decide(question: Question, situation: Situation): Route {
  const visit = readVisit(situation.table, question.scheme, question.host, question.uri)
  if ('lane' in visit) return visit
  const { site, scheme } = visit
  const route = routeOf(visit, question, situation)
  route.site = site.reference
  if (site.hsts && scheme === 'https') route.hsts = site.hsts
  if (site.hidesVia) route.novia = 'yes'
  if (site.hidesHttp3) route.nohttp3 = 'yes'
  return route
}

/** Where a request goes that the cache could not answer, or the answer that it gets instead. */
export function decideBehindCache(host: string, uri: string, situation: Situation): Fetch | Route {
  const refusal = answer(403, 'This port is for the cache of the frontend.')
  const key = readCacheHost(host)
  const visit = key && readVisit(situation.table, key.scheme, key.host, uri)
  if (!key || !visit || 'lane' in visit) return refusal
  if (!matchesHash(key.label, sha256(cacheLabel(situation.secret, visit.site, key.scheme)))) return refusal
  const destination = destinationOf(visit, situation)
  return 'lane' in destination ? destination : { ...destination, host: key.host, query: visit.query }
}
