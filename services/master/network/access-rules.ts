import { parseMember } from '#client/apis/member'
import type { Endpoint } from '#types/link'
import type { AccessRule } from '#types/network'

/** A partition that is in use. The service of an instance that the master does not know has no root. */
export interface Occupant {
  address: string
  computer: string
  owner: string
  root: string | null
}

/** A link from one owner's service to that of another. */
export interface ForeignLink {
  consumer: string
  endpoint: Endpoint
}

/** A shared instance has its host reach a service of the shared instance's owner. Both are named by their roots. */
export interface ForeignBackend {
  host: string
  backend: string
}

export interface Relations {
  occupants: readonly Occupant[]
  links: readonly ForeignLink[]
  backends: readonly ForeignBackend[]
}

function addressesBy(occupants: readonly Occupant[], key: 'owner' | 'root'): Map<string | null, string[]> {
  const groups = new Map<string | null, string[]>()
  for (const occupant of occupants) {
    const addresses = groups.get(occupant[key]) ?? []
    addresses.push(occupant.address)
    groups.set(occupant[key], addresses)
  }
  return groups
}

/** A link's forwarder connects to the endpoint's port on every member, and asks each standby whether it is active. */
function linkRules(from: string[], { address, port, standbys }: Endpoint, isOfTarget: Set<string>): AccessRule[] {
  const members = standbys.map((standby) => new URL(parseMember(standby).url))
  const ofStandbys = members.map((url) => ({ from, to: [url.hostname], ports: [port, Number(url.port || 443)] }))
  // A service publishes the URLs of its standbys itself, so it could name another owner's address.
  return [{ from, to: [address], ports: [port] }, ...ofStandbys].filter(({ to: [host = ''] }) => isOfTarget.has(host))
}

/**
 * Returns the rules that one computer needs. The instances of one owner reach each other freely. Another owner's are
 * reached only through a link, or by the host of a shared instance that follows them.
 */
export function accessRulesFor(computer: string, { occupants, links, backends }: Relations): AccessRule[] {
  const byOwner = addressesBy(occupants, 'owner')
  const byRoot = addressesBy(occupants, 'root')
  const ownerAt = new Map(occupants.map(({ address, owner }) => [address, owner]))
  const rules: AccessRule[] = [...byOwner.values()].map((addresses) => ({ from: addresses, to: addresses }))
  for (const { consumer, endpoint } of links) {
    const ofTarget = new Set(byOwner.get(ownerAt.get(endpoint.address) ?? null))
    rules.push(...linkRules(byRoot.get(consumer) ?? [], endpoint, ofTarget))
  }
  for (const host of new Set(backends.map((relation) => relation.host))) {
    const followed = backends.filter((relation) => relation.host === host)
    rules.push({ from: byRoot.get(host) ?? [], to: followed.flatMap(({ backend }) => byRoot.get(backend) ?? []) })
  }

  const local = new Set(occupants.filter((occupant) => occupant.computer === computer).map(({ address }) => address))
  const isNeeded = ({ from, to }: AccessRule): boolean =>
    from.length > 0 && to.length > 0 && [...from, ...to].some((address) => local.has(address))
  return rules.filter(isNeeded)
}
