import { isIP } from 'node:net'
import { sha256 } from '#runtime/secrets'
import { formatEndpoint, withoutBrackets } from '#runtime/system/address'
import type { Backend, Backends, Scheme, Site } from '#types/frontend'

/** One server of a backend. */
export interface Target {
  /** The same for as long as the site reaches this server in this way. */
  id: string
  site: string
  host: string
  port: number
  dial: string
  isNamed: boolean
  /** Whether it is spoken to in HTTP/2 from the start. */
  http2?: boolean
  /** `name` is the URL's host, which need not be the one that is dialled. */
  tls?: { name: string; verify: boolean; ca?: string }
}

export interface Pool {
  /** Goes in front of each request's path. */
  prefix: string
  /** The URL's host and port. */
  authority: string
  targets: Target[]
  turn: number
}

const pools = new WeakMap<Backend, Pool>()

function makePool({ reference }: Site, { url, servers, verify, ca, h2c }: Backend): Pool {
  const { protocol, host: authority, hostname, port: urlPort, pathname } = new URL(url)
  const tls = protocol === 'https:' ? { name: withoutBrackets(hostname), verify: verify ?? false, ca } : undefined
  const targets = (servers ?? [`${hostname}:${urlPort || (tls ? 443 : 80)}`]).map((server) => {
    const colon = server.lastIndexOf(':')
    const endpoint = { host: withoutBrackets(server.slice(0, colon)), port: Number(server.slice(colon + 1)) }
    const id = sha256(JSON.stringify([reference, server, tls, h2c])).slice(0, 32)
    return {
      id,
      site: reference,
      ...endpoint,
      dial: formatEndpoint(endpoint),
      isNamed: !isIP(endpoint.host),
      tls,
      http2: h2c,
    }
  })
  return { prefix: pathname.replace(/\/$/, ''), authority, targets, turn: 0 }
}

/** Made at first use, so that sites with no visitors cost nothing. */
export function poolOf(site: Site, backend: Backend): Pool {
  const pool = pools.get(backend) ?? makePool(site, backend)
  pools.set(backend, pool)
  return pool
}

export function backendFor(backends: Backends | undefined, scheme: Scheme): Backend | undefined {
  return backends?.[scheme] ?? backends?.http
}

export function targetsOf(site: Site): Target[] {
  const backends = [site.http, site.https, site.failover?.http, site.failover?.https]
  return backends.flatMap((backend) => (backend ? poolOf(site, backend).targets : []))
}
