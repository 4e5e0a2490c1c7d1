import { isIP } from 'node:net'
import { UserError } from '../errors.ts'
import { formatHost, withoutBrackets } from '../formats/hosts.ts'

export interface Endpoint {
  host: string
  port: number
}

export function formatEndpoint({ host, port }: Endpoint): string {
  return `${formatHost(host)}:${port}`
}

export function httpsUrl(endpoint: Endpoint): string {
  return `https://${formatEndpoint(endpoint)}`
}

/** Splits the URLs of a service's replicas, which are written with commas or spaces between them. */
export function splitUrls(text: string): [string, ...string[]] {
  const [first = '', ...more] = text.split(/[\s,]+/).filter(Boolean)
  return [first, ...more]
}

export function parseEndpoint(text: string): Endpoint {
  const [, host, port] = /^([\w.:[\]-]+):(\d{1,5})$/.exec(text) ?? []
  if (!host || Number(port) < 1 || Number(port) > 65535) {
    throw new UserError({
      code: 'BAD_ADDRESS',
      message: `${JSON.stringify(text)} is not an address and a port.`,
      remedy: 'Write it like 127.0.0.1:8443 or [::1]:8443.',
    })
  }
  return { host: withoutBrackets(host), port: Number(port) }
}

export function isLoopback(host: string): boolean {
  return host === '::1' || (isIP(host) === 4 && host.startsWith('127.'))
}

export function isWildcard(host: string): boolean {
  return /^[0.:]+$/.test(host)
}

/** Parses the endpoint of a port without TLS, which must be on loopback. */
export function parseLoopbackEndpoint(text: string): Endpoint {
  const endpoint = parseEndpoint(text)
  if (isLoopback(endpoint.host)) return endpoint
  throw new UserError({
    code: 'BAD_ADDRESS',
    message: `${JSON.stringify(text)} is not on loopback, and this port has no TLS.`,
    remedy: 'Give an address such as 127.0.0.1:5080.',
  })
}

export function parseHost(text: string): string {
  const host = withoutBrackets(text)
  if (isIP(host) || /^[\w-]+(\.[\w-]+)*$/.test(host)) return host.toLowerCase()
  const message = `${JSON.stringify(text)} is no host name or address.`
  throw new UserError({ code: 'BAD_ADDRESS', message, remedy: 'Give it in ASCII, with no scheme and no port.' })
}

export interface ListenAddresses {
  listen: Endpoint
  advertise?: string[]
}

/** Returns the names under which clients reach a service. The service's certificate must hold them. */
export function advertisedHosts({ listen, advertise = [] }: ListenAddresses): [string, ...string[]] {
  const [first = listen.host, ...more] = advertise
  if (!isWildcard(first)) return [first, ...more]
  throw new UserError({
    code: 'BAD_ADDRESS',
    message: `It listens on every address (${first}), so it does not know which names its certificate needs.`,
    remedy: 'Give each with --advertise.',
  })
}
