import type { LeaseAnswer, LeaseRequest } from '#types/failover'
import type { Group } from '../groups/group.ts'
import { doubted, rebased } from './transitions.ts'

export interface Verdict {
  answer: LeaseAnswer
  /** To be stored before the answer is sent. It is the same object where nothing has changed. */
  group: Group
}

const UNSURE: LeaseAnswer = { isGranted: false, isUnsure: true }

/** The master's answer to a request for a lease. */
export function judge(group: Group, guid: string, request: LeaseRequest, now: number): Verdict {
  const { operation, terms, agreed } = group
  // Only a master whose database went back in time can be behind a member.
  if (request.epoch > group.epoch) return { answer: UNSURE, group: group.isUnsure ? group : doubted(group, now) }
  if (group.active !== guid || request.epoch < group.epoch) return { answer: { isGranted: false }, group }
  if (operation?.isFenced) {
    const hasStopped = !operation.isStopped && request.stoppedFor === operation.number
    return {
      answer: { isGranted: false, operation: operation.number },
      group: hasStopped ? { ...group, operation: { ...operation, isStopped: true } } : group,
    }
  }
  if (group.isUnsure && !request.isVouched) return { answer: UNSURE, group }
  const answer = { isGranted: true }
  if (group.isUnsure || request.serial > terms.serial) return { answer, group: rebased(group, request.serial) }
  return { answer, group: request.serial > agreed ? { ...group, agreed: request.serial } : group }
}
