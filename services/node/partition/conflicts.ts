import { UserError } from '#runtime/errors'
import type { Assignment } from '#types/computer'

export type AssignmentSummary = Pick<Assignment, 'guid' | 'born' | 'state' | 'terms'>

export function isSameInstance(one: AssignmentSummary, other: AssignmentSummary): boolean {
  return one.guid === other.guid && one.born === other.born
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
  if (!held.terms || offered.terms?.isFrozen) return undefined
  if (held.terms.isFrozen) return "A standby took its place after the master's backup, so it never runs again."
  if ((offered.terms?.epoch ?? 0) >= held.terms.epoch) return undefined
  return `It became the active instance after the master's backup, in epoch ${held.terms.epoch}, and goes on as that.`
}

/**
 * Keeps the lease terms that an active instance holds if a restored master offers others. The held terms name every
 * standby that could have been promoted, and the restored master's terms may not.
 */
export function withSafeLeaseTerms(held: Assignment | undefined, offered: Assignment): Assignment {
  return offered.terms?.isUnsure && held?.terms && !held.terms.isUnsure ? { ...offered, terms: held.terms } : offered
}

export function refuseConflict(held: AssignmentSummary, offered: AssignmentSummary): void {
  const message = conflictOf(held, offered)
  if (message) throw new UserError({ code: 'PARTITION_OCCUPIED', message })
}
