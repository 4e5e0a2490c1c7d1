import { replaceChild } from '../failover/replacement.ts'
import { type Group, roleOf } from '../groups/group.ts'
import { findGroup } from '../groups/storage.ts'
import { isDataLost } from '../instances/lost-data.ts'
import { findComputerToMoveTo, moveInstance } from '../instances/moves.ts'
import { findComputerForMember } from '../placement/members.ts'
import type { Change, Snapshot } from '../store/change.ts'
import { findDeployment } from '../store/deployments.ts'
import { findInstance } from '../store/instances.ts'
import type { ComputerRow, Instance, MasterDatabase } from '../store/tables.ts'
import { type Cause, decideDeparture, type GroupFacts } from './departure.ts'

export type Relocation =
  { action: 'move'; to: string } | { action: 'replace'; to: string | undefined } | { action: 'stay'; reason: string }

const CAUSES: Record<Cause, string> = { silent: 'was silent', lost: 'was lost', drain: 'was drained' }

async function groupFactsOf(
  db: MasterDatabase,
  group: Group | undefined,
  guid: string,
): Promise<GroupFacts | undefined> {
  const role = roleOf(group, guid)
  if (!group || !role) return undefined
  const active = await findInstance(db, group.active ?? '')
  return {
    role,
    isAutomatic: group.policy.isAutomatic,
    isPaused: group.isPaused,
    isChanging: group.operation !== null || group.isUnsure,
    isActiveMissing: !active || active.status === 'down' || (await isDataLost(db, active)),
    replaceAfterMs: group.policy.replaceAfterMs,
  }
}

/** Works out where an instance goes that should leave its computer, or why it stays. */
export async function planRelocation(
  snapshot: Snapshot,
  instance: Instance,
  computer: ComputerRow,
  cause: Cause,
): Promise<Relocation> {
  const { db, now } = snapshot
  const { guid, state } = instance
  const group = await findGroup(db, instance.replica_group)
  const deployment = await findDeployment(db, guid)
  const facts = {
    guid,
    computer: computer.id,
    state,
    isRequested: instance.requested === 1,
    isStateless: Boolean(deployment?.stateless),
    hasFixedAddress: Boolean(deployment?.fixed_address),
    group: await groupFactsOf(db, group, guid),
    cause,
    since: computer.down_at ?? now,
  }
  const departure = decideDeparture(facts, now)
  if (departure.action === 'stay') return departure
  if (departure.action === 'move' || !group) {
    const choice = await findComputerToMoveTo(snapshot, instance)
    if ('chosen' in choice) return { action: 'move', to: choice.chosen.id }
    return { action: 'stay', reason: `It moves as soon as it can. ${choice.waiting}` }
  }
  const choice = await findComputerForMember(snapshot, group, instance)
  if ('chosen' in choice) return { action: 'replace', to: choice.chosen.id }
  // An export that feeds its standbys itself waits for each, so a lost one must leave although no other can be made.
  if (group.policy.isDirect && cause !== 'drain') return { action: 'replace', to: undefined }
  return { action: 'stay', reason: `No new copy can be made yet. ${choice.waiting}` }
}

/** Moves or replaces an instance, if it can leave its computer. Returns what was done. */
export async function relocate(change: Change, guid: string, computer: ComputerRow, cause: Cause): Promise<Relocation> {
  const instance = await findInstance(change.db, guid)
  if (instance?.computer !== computer.id) return { action: 'stay', reason: 'It has left meanwhile.' }
  const plan = await planRelocation(change, instance, computer, cause)
  if (plan.action === 'move') await moveInstance(change, instance, plan.to)
  if (plan.action === 'replace')
    await replaceChild(change, instance, { to: plan.to, reason: `Its computer ${computer.id} ${CAUSES[cause]}.` })
  return plan
}
