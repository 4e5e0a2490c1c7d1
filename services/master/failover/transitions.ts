import { SECOND } from '#runtime/time'
import { type Group, withoutMember } from '../groups/group.ts'
import { withCurrentLeaseTerms } from '../groups/lease-terms.ts'

/** After a restore. Standbys may be sealed for later operations than any on record, so the clock numbers the next. */
export function asUnconfirmed(group: Group, now: number): Group {
  const operations = Math.max(group.operations, Math.ceil(now / SECOND))
  return { ...group, isUnsure: true, operation: null, operations, aborted: operations }
}

/** For an active instance that holds terms which this master never gave. It has agreed to none of the present ones. */
export function withRebasedTerms(group: Group, heldSerial: number): Group {
  const serial = Math.max(group.terms.serial, heldSerial) + 1
  const joined = Object.fromEntries(Object.keys(group.joined).map((guid) => [guid, serial]))
  return { ...group, isUnsure: false, terms: { ...group.terms, serial }, agreed: 0, leaseSince: serial, joined }
}

/** On an operator's word that nobody was promoted. The lease may have changed, so its end proves nothing yet. */
export function withOperatorConfirmation(group: Group, now: number): Group {
  return { ...withRebasedTerms(group, Math.ceil(now / SECOND)), agreed: group.agreed, joined: group.joined }
}

/** The group after its candidate has become the active instance. */
export function withPromotion(group: Group, candidate: string): Group {
  const { active, epoch, frozen, standbys, urls } = group
  const old = active ? [active] : []
  return withCurrentLeaseTerms({
    ...group,
    ...{
      epoch: epoch + 1,
      active: candidate,
      standbys: withoutMember(standbys, candidate),
      frozen: [...frozen, ...old],
    },
    ...{ urls: withoutMember(urls, active ?? ''), agreed: 0, operation: null },
    reports: withoutMember(group.reports, candidate),
    exportFailure: null,
  })
}
