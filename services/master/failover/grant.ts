import type { LeaseAnswer, LeaseRequest } from '#types/failover'
import type { Group } from '../groups/group.ts'
import { asUnconfirmed, withLaterEpoch, withRebasedTerms } from './transitions.ts'

export interface LeaseDecision {
  answer: LeaseAnswer
  /** The group must be stored before the answer is sent. It is the same object if nothing has changed. */
  group: Group
}

const UNCONFIRMED: LeaseAnswer = { isGranted: false, isUnsure: true }

/**
 * Decides whether an instance may go on running.
 *
 * Only one member of a group may accept writes, so the active instance needs a lease. The master grants it to the
 * active instance of the present epoch, until an operation fences that instance. A restored master may not know of the
 * latest promotion, so it grants nothing until all standbys have acknowledged the instance.
 */
export function decideLease(group: Group, guid: string, request: LeaseRequest, now: number): LeaseDecision {
  const { operation, terms, agreed } = group
  // Only a master whose database went back in time can be behind a member.
  if (request.epoch > group.epoch) {
    const unsure = group.isUnsure ? group : asUnconfirmed(group, now)
    // In a group that streams, the active instance may have been a standby in between.
    return { answer: UNCONFIRMED, group: group.active === guid ? withLaterEpoch(unsure, guid, request.epoch) : unsure }
  }
  if (group.active !== guid || request.epoch < group.epoch) return { answer: { isGranted: false }, group }
  if (operation?.isFenced) {
    const hasStopped = !operation.isStopped && request.stoppedFor === operation.number
    return {
      answer: { isGranted: false, operation: operation.number },
      group: hasStopped ? { ...group, operation: { ...operation, isStopped: true } } : group,
    }
  }
  if (group.isUnsure && !request.isVouched) return { answer: UNCONFIRMED, group }
  const answer = { isGranted: true }
  if (group.isUnsure || request.serial > terms.serial) return { answer, group: withRebasedTerms(group, request.serial) }
  return { answer, group: request.serial > agreed ? { ...group, agreed: request.serial } : group }
}
