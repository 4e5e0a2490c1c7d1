import type { LeaseTerms } from '#types/failover'
import type { Group } from './group.ts'

/** Gives the terms a new serial if the group has changed them. */
export function withCurrentLeaseTerms(group: Group): Group {
  const { terms, policy, urls } = group
  const known = Object.values(group.standbys).filter((guid) => urls[guid])
  const standbys = known.flatMap((guid) => urls[guid] ?? [])
  const leaseMs = policy.isAutomatic && !group.isPaused ? policy.leaseMs : null
  if (leaseMs === terms.leaseMs && standbys.join() === terms.standbys.join()) return group
  const serial = terms.serial + 1
  return {
    ...group,
    terms: { serial, leaseMs, standbys },
    leaseSince: leaseMs === terms.leaseMs ? group.leaseSince : serial,
    joined: Object.fromEntries(known.map((guid) => [guid, group.joined[guid] ?? serial])),
  }
}

export function leaseTermsOf(group: Group, guid: string): LeaseTerms | undefined {
  const isFrozen = group.frozen.includes(guid)
  if (isFrozen) return { epoch: 0, serial: 0, leaseMs: null, standbys: [], isFrozen, isHidden: false }
  if (group.active !== guid) return undefined
  const { terms, epoch, operation, isUnsure } = group
  return { ...terms, epoch, isFrozen, isHidden: Boolean(operation?.isHiding), ...(isUnsure && { isUnsure }) }
}
