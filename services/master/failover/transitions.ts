import { SECOND } from '#runtime/time'
import { type Group, withoutMember } from '../groups/group.ts'
import { withCurrentLeaseTerms } from '../groups/lease-terms.ts'

/**
 * Marks a group after the master was restored. Standbys may have stopped importing for operations that are not on
 * record, so the next operation takes its number from the clock.
 */
export function asUnconfirmed(group: Group, now: number): Group {
  const operations = Math.max(group.operations, Math.ceil(now / SECOND))
  return { ...group, isUnsure: true, operation: null, operations, aborted: operations }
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

/** Returns the group with the candidate as its active instance. */
export function withPromotion(group: Group, candidate: string): Group {
  const { active, epoch, frozen, standbys, urls } = group
  const old = active ? [active] : []
  return withCurrentLeaseTerms({
    ...group,
    epoch: epoch + 1,
    active: candidate,
    standbys: withoutMember(standbys, candidate),
    frozen: [...frozen, ...old],
    urls: withoutMember(urls, active ?? ''),
    agreed: 0,
    operation: null,
    reports: withoutMember(group.reports, candidate),
    exportFailure: null,
  })
}
