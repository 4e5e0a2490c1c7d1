import type { LeaseAnswer, LeaseRequest } from '#types/failover'
import type { Group } from '../groups/group.ts'
import { asUnconfirmed, withRebasedTerms } from './transitions.ts'

export interface LeaseDecision {
  answer: LeaseAnswer
  /** To be stored before the answer is sent. It is the same object where nothing has changed. */
  group: Group
}

const UNCONFIRMED: LeaseAnswer = { isGranted: false, isUnsure: true }

/** The master's answer to a request for a lease. */
export function decideLease(group: Group, guid: string, request: LeaseRequest, now: number): LeaseDecision {
  const { operation, terms, agreed } = group
  // Only a master whose database went back in time can be behind a member.
  if (request.epoch > group.epoch)
    return { answer: UNCONFIRMED, group: group.isUnsure ? group : asUnconfirmed(group, now) }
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
