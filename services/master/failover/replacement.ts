import { refused } from '../errors.ts'
import { slotOf } from '../groups/group.ts'
import { findGroup } from '../groups/storage.ts'
import { setTitle } from '../instances/edits.ts'
import { markUnrequested } from '../instances/life-cycle.ts'
import type { Change } from '../store/change.ts'
import { loadInstanceRow, redeploy } from '../store/instances.ts'
import type { Instance } from '../store/tables.ts'
import { requestLike } from './promotion.ts'

/**
 * Sets a child aside, so that a new one takes its place. The child keeps its data under another title, as an instance
 * that nobody requests. Its computer need not be reachable.
 */
export async function replaceChild(change: Change, child: Instance): Promise<void> {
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
  if (!group || child.state !== 'started') return
  const asStandby = slotOf(group.standbys, child.guid)
  const number = asStandby ?? slotOf(group.servers, child.guid)
  if (number)
    await requestLike(change, group, model, { group: group.name, role: asStandby ? 'standby' : 'pbs', number })
}
