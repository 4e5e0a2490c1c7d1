// An endpoint is a published URL at which clients reach a group's active instance. The parent names those keys in the
// active instance's parameter `ENDPOINTS_KEY`.

import { formatHost } from '#runtime/formats/hosts'
import { mapValues, omit } from '#runtime/maps'
import { sha256 } from '#runtime/secrets'
import { MEMBER_KEYS } from '#types/backup'
import type { TextMap } from '#types/common'
import { legacyPortsIn, type MemberIdentity, withLegacyMove } from '#types/legacy-spellings'
import { ENDPOINTS_KEY } from '#types/resilience'

/** The standard `URL` would also rewrite the path and the password, and clients must get those as they were. */
const URL_PARTS =
  /^(?<start>[a-z][\w+.:-]*:\/\/(?:[^/?#]*@)?)(?<host>\[[^\]]*\]|[^:/?#]*)(?<rest>(?::(?<port>\d+))?.*)$/is

export interface ActiveInstance extends MemberIdentity {
  parameters: TextMap
  published: TextMap
}

/** Returns undefined if the release declares no endpoints. */
function endpointsOf({ parameters, published }: ActiveInstance): string[] | undefined {
  const keys = parameters[ENDPOINTS_KEY]?.match(/\S+/g)
  return keys?.flatMap((key) => (Object.hasOwn(published, key) && published[key]) || [])
}

/** A URL, in the parts before its host, the host, and all that follows. `port` is the start of that rest. */
export interface UrlParts {
  start: string
  host: string
  rest: string
  port: string | undefined
}

export function splitUrl(url: string): UrlParts | undefined {
  const { start, host = '', rest = '', port } = URL_PARTS.exec(url)?.groups ?? {}
  return start ? { start, host, rest, port } : undefined
}

function partsOf(url: string, address: string): UrlParts | undefined {
  const parts = splitUrl(url)
  return parts?.host === formatHost(address) ? parts : undefined
}

/**
 * Returns published values as they must read once `next` has taken the place of `old`. An ancestor passes an endpoint
 * on under a key of its own, so endpoints are recognised by their value.
 *
 * The next run of each profile publishes the same. The master cannot wait for that, since the root may be lost too.
 */
export function withMovedEndpoints(values: TextMap, old: ActiveInstance, next: MemberIdentity): TextMap {
  const endpoints = endpointsOf(old)
  if (!endpoints) return mapValues(values, (value) => withLegacyMove(value, old, next))
  return mapValues(values, (value) => {
    const parts = endpoints.includes(value) ? partsOf(value, old.address) : undefined
    return parts ? `${parts.start}${formatHost(next.address)}${parts.rest}` : value
  })
}

/** Returns the ports on which clients reach the active instance. The port of its backup service is not one. */
export function clientPortsOf(active: ActiveInstance): number[] {
  const endpoints = endpointsOf(active)
  if (!endpoints) {
    const values = Object.values(omit(active.published, MEMBER_KEYS.export))
    return values.flatMap((value) => legacyPortsIn(value, active.address))
  }
  const ports = endpoints.map((url) => Number(partsOf(url, active.address)?.port))
  return ports.filter((port) => port > 0 && port < 2 ** 16)
}

/**
 * Returns where an active instance listens during a switchover: on loopback, below the usual subnets of local clusters.
 */
export function hiddenAddressOf(guid: string, salt: number): string {
  const [a = 0, b = 0, c = 0] = Buffer.from(sha256(`${guid} ${salt}`), 'hex')
  return `127.${1 + (a % 63)}.${b}.${1 + (c % 254)}`
}
