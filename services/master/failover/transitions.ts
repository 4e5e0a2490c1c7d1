import { SECOND } from '#runtime/time'
import { type Group, slotOf, withoutMember } from '../groups/group.ts'
import { withCurrentLeaseTerms } from '../groups/lease-terms.ts'
import { withEmptyQuorum } from '../groups/quorum.ts'

/**
 * Marks a group after the master was restored. Standbys may have stopped importing for operations that are not on
 * record, so the next operation takes its number from the clock. The quorum may have changed too, so it is emptied.
 */
export function asUnconfirmed(group: Group, now: number): Group {
  const operations = Math.max(group.operations, Math.ceil(now / SECOND))
  return { ...withEmptyQuorum(group, operations), isUnsure: true, operation: null, operations, aborted: operations }
}

/**
 * Renumbers the lease terms for an active instance that holds a serial which this master never gave. The instance has
 * then agreed to none of the present terms.
 */
export function withRebasedTerms(group: Group, heldSerial: number): Group {
  const serial = Math.max(group.terms.serial, heldSerial) + 1
  const joined = Object.fromEntries(Object.keys(group.joined).map((guid) => [guid, serial]))
  return { ...group, isUnsure: false, terms: { ...group.terms, serial }, agreed: 0, leaseSince: serial, joined }
}

/** Takes an operator's word that nobody was promoted. The lease may have changed, so its end proves nothing yet. */
export function withOperatorConfirmation(group: Group, now: number): Group {
  return { ...withRebasedTerms(group, Math.ceil(now / SECOND)), agreed: group.agreed, joined: group.joined }
}

/** The old active instance keeps its data, and leaves the group. */
function withActiveFrozen({ active, frozen, standbys, urls }: Group, candidate: string): Partial<Group> {
  return {
    standbys: withoutMember(standbys, candidate),
    frozen: active ? [...frozen, active] : frozen,
    urls: withoutMember(urls, active ?? ''),
  }
}

/** The old active instance takes the candidate's place among the standbys. */
function withActiveDemoted(group: Group, old: string, candidate: string, isComplete: boolean): Partial<Group> {
  const standbys = { ...group.standbys, [slotOf(group.standbys, candidate) ?? '']: old }
  // The standbys need no backup of the new epoch, and taking one would slow the service down just as it recovers.
  const demoted = { standbys, exportedIn: group.exportedIn > 0 ? group.epoch + 1 : 0 }
  if (isComplete) return demoted
  return { ...demoted, completeSince: group.epoch + 1, diverged: [...new Set([...(group.diverged ?? []), old])] }
}

/** Returns the group with the candidate as its active instance. See `Promotion` for `isComplete`. */
export function withPromotion(group: Group, candidate: string, isComplete = false): Group {
  const { active, epoch, policy } = group
  return withCurrentLeaseTerms({
    ...withEmptyQuorum(group),
    ...(policy.replication && active
      ? withActiveDemoted(group, active, candidate, isComplete)
      : withActiveFrozen(group, candidate)),
    epoch: epoch + 1,
    active: candidate,
    agreed: 0,
    operation: null,
    aborted: group.operation?.number ?? group.aborted,
    reports: withoutMember(group.reports, candidate),
    exportFailure: null,
  })
}

/**
 * Returns the group in a later epoch that a restored master has learnt of from its active instance. The master cannot
 * know what the promotions since its backup have lost.
 */
export function withLaterEpoch(group: Group, active: string, epoch: number): Group {
  const promoted = group.active === active ? group : withPromotion(group, active)
  return { ...promoted, epoch, ...(group.policy.replication && { completeSince: epoch }) }
}
