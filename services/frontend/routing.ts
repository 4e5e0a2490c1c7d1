import type { Routing, Site } from '#types/frontend'
import { matchingNames, normaliseHost } from './host-names.ts'

export interface Visit {
  secure: boolean
  /** The Host header, with its port if it has one. */
  host: string
  uri: string
}

export type Transport = 'plain' | 'tls' | 'verified-tls'

export type Route =
  | { action: 'proxy'; transport: Transport; dial: string; prefix: string }
  | { action: 'redirect'; location: string }
  | { action: 'refuse'; reason: string }

function proxyTo(backend: string, verify: boolean): Route {
  const { protocol, hostname, port, pathname } = new URL(backend)
  const secure = protocol === 'https:'
  const tls = verify ? 'verified-tls' : 'tls'
  return {
    action: 'proxy',
    transport: secure ? tls : 'plain',
    dial: `${hostname}:${port || (secure ? 443 : 80)}`,
    // Caddy puts the prefix in a regular expression's replacement, where "$" is syntax. URL has encoded any braces.
    prefix: pathname.replace(/\/$/, '').replaceAll('$', '%24'),
  }
}

/** Finds a site in the same time however many there are. */
export class RoutingTable {
  private readonly byName: Map<string, Site>

  constructor(readonly routing: Routing) {
    this.byName = new Map(routing.sites.flatMap((site) => site.names.map((name) => [name, site])))
  }

  siteFor(hostName: string): Site | undefined {
    const host = normaliseHost(hostName)
    const name = host && matchingNames(host).find((candidate) => this.byName.has(candidate))
    return name ? this.byName.get(name) : undefined
  }

  route({ secure, host, uri }: Visit): Route {
    const site = this.siteFor(host.replace(/:\d*$/, ''))
    if (!site) return { action: 'refuse', reason: 'No site has this name.' }
    if (!secure && site.httpsOnly) return { action: 'redirect', location: `https://${host}${uri}` }
    const backend = secure ? site.httpsUrl : site.url
    return backend ? proxyTo(backend, site.verifyBackend) : { action: 'refuse', reason: 'This site has no backend.' }
  }
}
