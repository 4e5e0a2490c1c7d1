// Releases now declare what these functions read from the spelling of a title, a key or a value. The spellings still
// count for a release that declares nothing: one that was built earlier, a user's own, or one on a stock node.
// Nothing outside this file may read such a spelling, and no new one may be added.
import { formatHost } from '#runtime/formats/hosts'
import type { TextMap } from './common.ts'

/** The member that waits for a clone's backup is titled NAME0. `SEED_GROUP_KEY` declares it. */
export function legacySeedTitle(group: string): string {
  return `${group}0`
}

/** A PBS has the type `pull-backup`. The role `pbs` in a replica group declares it. */
export function isLegacyPbsType(type: string): boolean {
  return type === 'pull-backup'
}

/** A service whose name starts with `resilient-` is auxiliary. The option `auxiliary` of a wrapper declares it. */
export function isLegacyAuxiliaryName(name: string): boolean {
  return name.startsWith('resilient-')
}

/** A published key that ends in `certificate-expires-at` holds an expiry. `Publication.expiresAt` declares it. */
export function legacyExpiryOf(published: TextMap): number | null {
  const expiries = Object.entries(published)
    .filter(([key]) => key.endsWith('certificate-expires-at'))
    .map(([, date]) => Date.parse(date))
    .filter(Number.isFinite)
  return expiries.length > 0 ? Math.min(...expiries) : null
}

export interface MemberIdentity {
  guid: string
  address: string
}

/**
 * The active instance's address and guid stand for that instance wherever a published value spells them. So they are
 * replaced after a promotion. `ENDPOINTS_KEY` declares which values lead to the active instance.
 */
export function withLegacyMove(value: string, from: MemberIdentity, to: MemberIdentity): string {
  const replacements = new Map([
    [formatHost(from.address), formatHost(to.address)],
    [from.address, to.address],
    [from.guid, to.guid],
  ])
  const whole = (text: string): string => `(?<![\\w.])${text.replace(/[.[\]]/g, '\\$&')}(?!\\w|\\.\\d)`
  const pattern = new RegExp([...replacements.keys()].filter(Boolean).map(whole).join('|'), 'g')
  return value.replace(pattern, (found) => replacements.get(found) ?? found)
}

/** A number that follows the active instance's address and a colon is a port of its service. */
export function legacyPortsIn(value: string, address: string): number[] {
  const [_before, ...following] = value.split(`${formatHost(address)}:`)
  return following.map((rest) => Number.parseInt(rest, 10)).filter((port) => port > 0 && port < 2 ** 16)
}
