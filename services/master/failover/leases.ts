import type { LeaseAnswer, LeaseRequest } from '#types/failover'
import { instanceFor } from '../access/lookup.ts'
import { withDecision } from '../groups/decisions.ts'
import { type Group, slotOf } from '../groups/group.ts'
import { incrementLeaseCounters } from '../groups/lease-counters.ts'
import { findGroup, saveGroup } from '../groups/storage.ts'
import { isDataLost } from '../instances/lost-data.ts'
import type { Change } from '../store/change.ts'
import { decideLease } from './grant.ts'
import { repeatPromotion } from './promotion.ts'

async function saveIfChanged(change: Change, before: Group, group: Group): Promise<Group> {
  if (group === before) return group
  if (!before.isUnsure || group.isUnsure) return saveGroup(change, before, group)
  return saveGroup(change, before, await withDecision(change, group, `All standbys have confirmed ${group.active}.`))
}

/** Answers a request for a lease. A grant is a write, so that all masters see grants and fences in the same order. */
export async function answerLease(change: Change, guid: string, request: LeaseRequest): Promise<LeaseAnswer> {
  const instance = await instanceFor(change, 'hold the key of', guid)
  const before = await findGroup(change.db, instance.replica_group)
  if (!before) return { isGranted: false }
  const { answer, group: decided } = decideLease(before, guid, request, change.now)
  const group = await saveIfChanged(change, before, decided)
  // An empty instance must take no writes while a standby or a PBS may still have the data.
  if (answer.isGranted && (await isDataLost(change.db, instance))) return { isGranted: false }
  if (answer.isGranted)
    await incrementLeaseCounters(change.db, group.id, { grants: 1, servings: Number(request.isServing) })
  // A standby with a later epoch was promoted after the backup that this master was restored from.
  if (request.epoch > group.epoch && slotOf(group.standbys, guid))
    await repeatPromotion(change, group, guid, request.epoch)
  return answer
}
