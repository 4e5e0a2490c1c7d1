import type { LeaseTerms } from '#types/failover'
import { type Group, slotOf } from './group.ts'

/**
 * Brings the lease terms in line with the group's policy and standbys.
 *
 * The active instance acts on the terms that it has stored, which may be older than these. So each change gets a new
 * serial, and the instance names its serial when it asks for a lease. A promotion relies only on a lease or a standby
 * that the instance is known to have heard of.
 */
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

/** Returns the terms on which a member may run. Only an instance that is or was active has any. */
export function leaseTermsOf(group: Group, guid: string): LeaseTerms | undefined {
  const isFrozen = group.frozen.includes(guid)
  if (isFrozen) return { epoch: 0, serial: 0, leaseMs: null, standbys: [], isFrozen, isHidden: false }
  if (group.active !== guid) return undefined
  const { terms, epoch, operation, isUnsure } = group
  return { ...terms, epoch, isFrozen, isHidden: Boolean(operation?.isHiding), ...(isUnsure && { isUnsure }) }
}

/** Tells the agent of a standby its group's epoch, so that it lets a former active instance run again in that role. */
export function standbyEpochOf(group: Group, guid: string): number | undefined {
  const isReplaced = group.replaced.some((member) => member.guid === guid && member.role === 'standby')
  return slotOf(group.standbys, guid) || isReplaced ? group.epoch : undefined
}
