import { UserError } from '#runtime/errors'
import type { Assignment } from '#types/computer'

export type AssignmentSummary = Pick<Assignment, 'guid' | 'born' | 'state' | 'terms' | 'standbyEpoch' | 'demotedIn'>

export function isSameInstance(one: AssignmentSummary, other: AssignmentSummary): boolean {
  return one.guid === other.guid && one.born === other.born
}

/**
 * An instance that has been deposed must never go back to an earlier epoch. As the active instance it would be a second
 * writer, and as a standby it would acknowledge the lease of one.
 */
function conflictWithDemotion(
  { demotedIn }: AssignmentSummary,
  { terms, standbyEpoch }: AssignmentSummary,
): string | undefined {
  if (demotedIn === undefined) return undefined
  const isEarlier = terms ? terms.epoch <= demotedIn : (standbyEpoch ?? demotedIn) < demotedIn
  return isEarlier
    ? `It became a standby after the master's backup, in epoch ${demotedIn}, and goes on as that.`
    : undefined
}

/**
 * Returns why a partition cannot go from what it holds to what is offered, or undefined if it can. Only a master that
 * was restored, or that started empty, makes an offer that conflicts.
 */
export function conflictOf(held: AssignmentSummary, offered: AssignmentSummary): string | undefined {
  if (!isSameInstance(held, offered)) {
    return `Its partition holds ${held.guid}, which the master does not know. That was left untouched. Request this service again, or vacate the partition.`
  }
  if (offered.state === 'destroyed') return undefined
  if (held.state === 'destroyed') return "It was destroyed after the master's backup. Destroy it again."
  if (offered.terms?.isFrozen) return undefined
  if (!held.terms) return conflictWithDemotion(held, offered)
  if (held.terms.isFrozen) return "A standby took its place after the master's backup, so it never runs again."
  if ((offered.terms?.epoch ?? 0) >= held.terms.epoch) return undefined
  if ((offered.standbyEpoch ?? 0) > held.terms.epoch) return undefined
  return `It became the active instance after the master's backup, in epoch ${held.terms.epoch}, and goes on as that.`
}

/**
 * Keeps the lease terms that an active instance holds if a restored master offers others. The held terms name every
 * standby that could have been promoted, and the restored master's terms may not. An instance that has lost its terms
 * keeps a note of the epoch in which that happened.
 */
export function withSafeLeaseTerms(held: Assignment | undefined, offered: Assignment): Assignment {
  if (!offered.terms) return { ...offered, demotedIn: held?.terms ? offered.standbyEpoch : held?.demotedIn }
  return offered.terms.isUnsure && held?.terms && !held.terms.isUnsure ? { ...offered, terms: held.terms } : offered
}

export function refuseConflict(held: AssignmentSummary, offered: AssignmentSummary): void {
  const message = conflictOf(held, offered)
  if (message) throw new UserError({ code: 'PARTITION_OCCUPIED', message })
}
