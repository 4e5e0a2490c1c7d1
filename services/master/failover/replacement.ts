import { refused } from '../errors.ts'
import { withDecision } from '../groups/decisions.ts'
import { type ReplacedMember, roleOf, slotOf } from '../groups/group.ts'
import { findGroup, saveGroup } from '../groups/storage.ts'
import { setTitle } from '../instances/edits.ts'
import { markUnrequested } from '../instances/life-cycle.ts'
import type { Change } from '../store/change.ts'
import { loadInstanceRow, redeploy } from '../store/instances.ts'
import type { Instance } from '../store/tables.ts'
import { requestLike } from './promotion.ts'

async function noteReplacement(change: Change, id: string, member: ReplacedMember, reason?: string): Promise<void> {
  const before = await findGroup(change.db, id)
  if (!before) return
  const group = { ...before, replaced: [...before.replaced, member] }
  const text = `Replaced the ${member.role === 'pbs' ? 'PBS' : 'standby'} ${member.guid}. ${reason}`
  await saveGroup(change, before, reason ? await withDecision(change, group, text) : group)
}

/** The master's own replacement of a member. The old member is destroyed once the others hold all that it has. */
export interface AutomaticReplacement {
  /** The computer of the new member. Without one, it is made once there is room. */
  to: string | undefined
  reason: string
}

/**
 * Sets a child aside, so that a new one takes its place. The child keeps its data under another title, as an instance
 * that nobody requests. Its computer need not be reachable.
 */
export async function replaceChild(change: Change, child: Instance, automatic?: AutomaticReplacement): Promise<void> {
  const group = await findGroup(change.db, child.replica_group)
  if (group?.active === child.guid) {
    throw refused('GROUP_HAS_ACTIVE', `${child.guid} holds the live data.`, 'Move it with "slapstack takeover".')
  }
  if (!child.parent || !child.requested || child.state === 'destroyed') {
    const remedy = '"slapstack info" shows the instances of a service.'
    throw refused('NOT_REQUESTED', `No parent requests ${child.guid}.`, remedy)
  }
  const model = await loadInstanceRow(change.db, child)
  await markUnrequested(change, await setTitle(change, child, `replaced ${child.guid}`))
  await redeploy(change, child.parent)
  const role = roleOf(group, child.guid)
  if (!group || !role || role === 'active') return
  await noteReplacement(
    change,
    group.id,
    { guid: child.guid, role, isAutomatic: Boolean(automatic) },
    automatic?.reason,
  )
  const number = slotOf(role === 'pbs' ? group.servers : group.standbys, child.guid) ?? ''
  if (child.state === 'started')
    await requestLike(change, group, model, { group: group.name, role, number }, automatic?.to)
}
