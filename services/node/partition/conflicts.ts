import type { Assignment } from '#types/computer'

export type Claim = Pick<Assignment, 'guid' | 'born' | 'state' | 'terms'>

export function isSameInstance(one: Claim, other: Claim): boolean {
  return one.guid === other.guid && one.born === other.born
}

/**
 * Why a partition cannot go from what it holds to what is offered. Only a master that was restored, or started empty,
 * makes such an offer.
 */
export function conflictOf(held: Claim, offered: Claim): string | undefined {
  if (!isSameInstance(held, offered)) {
    return `Its partition holds ${held.guid}, which the master does not know. That was left untouched. Request this service again, or vacate the partition.`
  }
  if (offered.state === 'destroyed') return undefined
  if (held.state === 'destroyed') return "It was destroyed after the master's backup. Destroy it again."
  if (!held.terms || offered.terms?.isFrozen) return undefined
  if (held.terms.isFrozen) return "A standby took its place after the master's backup, so it never runs again."
  if ((offered.terms?.epoch ?? 0) >= held.terms.epoch) return undefined
  return `It became the active instance after the master's backup, in epoch ${held.terms.epoch}, and goes on as that.`
}

/** The terms that an active instance holds name all who could have been promoted. A restored master's may not. */
export function withSafeLeaseTerms(held: Assignment | undefined, offered: Assignment): Assignment {
  return offered.terms?.isUnsure && held?.terms && !held.terms.isUnsure ? { ...offered, terms: held.terms } : offered
}
