import { mapValues } from '#runtime/maps'
import { formatHost } from '#runtime/system/address'
import type { TextMap } from '#types/common'
import type { ReplicaDeclaration } from '#types/failover'
import { withDecision } from '../groups/decisions.ts'
import { type Group, slotOf } from '../groups/group.ts'
import { saveGroup } from '../groups/storage.ts'
import { setTitle } from '../instances/edits.ts'
import { markUnrequested } from '../instances/life-cycle.ts'
import { replaceConnection, storePublished, withPublished } from '../instances/published.ts'
import { applyRequest, requestChild } from '../instances/requests.ts'
import type { Change } from '../store/change.ts'
import { ancestryOf, findInstance, loadInstanceRow, redeploy, treeOf } from '../store/instances.ts'
import { partitionOf } from '../store/partitions.ts'
import type { Instance, InstanceRow } from '../store/tables.ts'
import { decodeMap } from '../store/text-maps.ts'
import { type Promotion, takeoverRefused } from './procedures.ts'
import { withPromotion } from './transitions.ts'

async function rowOf({ db }: Change, guid: string | null): Promise<InstanceRow> {
  const member = guid && (await findInstance(db, guid))
  if (member && member.state === 'started') return loadInstanceRow(db, member)
  throw takeoverRefused(`${guid} was stopped or destroyed meanwhile.`)
}

/** What was published of one instance, as it reads for the other. */
async function mover({ db }: Change, from: Instance, to: Instance): Promise<(connection: string) => TextMap> {
  const [old = '', next = ''] = [
    (await partitionOf(db, from))?.address ?? '',
    (await partitionOf(db, to))?.address ?? '',
  ]
  const whole = (text: string): string => `(?<![\\w.])${text.replace(/[.[\]]/g, '\\$&')}(?!\\w|\\.\\d)`
  const replacements = new Map([
    [formatHost(old), formatHost(next)],
    [old, next],
    [from.guid, to.guid],
  ])
  const pattern = new RegExp([...replacements.keys()].filter(Boolean).map(whole).join('|'), 'g')
  const move = (text: string): string => text.replace(pattern, (found) => replacements.get(found) ?? found)
  return (connection) => mapValues(decodeMap(connection), move)
}

/** Makes the request that the parent would make, since the parent's computer may be the lost one. */
export async function requestLike(
  change: Change,
  group: Group,
  model: InstanceRow,
  replica: ReplicaDeclaration,
): Promise<void> {
  const { release, type, title } = model
  const request = { release, type, parameters: decodeMap(model.parameters), sla: decodeMap(model.sla), replica }
  await requestChild(change, await rowOf(change, group.parent), title, request)
}

/** A request for a fresh standby, which may fail without harm. */
type Replenishment = (later: Change) => Promise<void>

/** `after` is the group with its new active instance. */
async function changeRoles(change: Change, before: Group, after: Group, text: string): Promise<Replenishment> {
  const [old, winner] = [await rowOf(change, before.active), await rowOf(change, after.active)]
  const group = { ...after, publishesFrom: change.revision() }
  await saveGroup(change, before, await withDecision(change, group, text))

  const frozen = await setTitle(change, old, `frozen ${old.guid}`)
  await markUnrequested(change, await applyRequest(change, frozen, { state: 'stopped' }))
  const { title, type, parameters } = old
  const bytes = winner.bytes - Buffer.byteLength(winner.parameters) + Buffer.byteLength(parameters)
  const active = await applyRequest(change, await setTitle(change, winner, title), { type, parameters, bytes })

  const move = await mover(change, old, winner)
  // No quota holds these back.
  await replaceConnection(change, active, move(old.connection))
  await storePublished(change, old, {})
  for (const above of ancestryOf(old.parent, await treeOf(change.db, old.root))) {
    const publisher = await withPublished(change, above)
    await replaceConnection(change, publisher, move(publisher.connection))
  }
  const number = slotOf(before.standbys, winner.guid) ?? ''
  return (later) => requestLike(later, group, winner, { group: group.name, role: 'standby', number })
}

/** The one step in which the roles change. */
export async function promote(change: Change, before: Group, promotion: Promotion): Promise<Replenishment> {
  const { operation, active } = before
  const { candidate, reason } = promotion
  const isCurrent = operation?.number === promotion.operation && before.terms.serial === promotion.serial
  if (!isCurrent || !slotOf(before.standbys, candidate))
    throw takeoverRefused('The group has changed meanwhile.', 'Try again.')
  // Else the fresh standby could be placed on the lost computer. Its next call undoes this.
  if (!promotion.isOldReachable) {
    const { computer } = await rowOf(change, active)
    await change.db.updateTable('computers').set({ silent_at: change.now }).where('id', '=', computer).execute()
  }
  // What the backup lacked is lacking from the service now, so its warnings stay on record.
  const warnings = (before.reports[candidate]?.warnings ?? []).map((warning) => `Warning: ${warning}`)
  const text = [`Promoted ${candidate} in place of ${active}, by ${operation.kind}.`, reason, ...warnings].join(' ')
  const elections = operation.kind === 'election' ? [...before.elections, change.now].slice(-10) : before.elections
  return changeRoles(change, before, { ...withPromotion(before, candidate), elections }, text)
}

/** For a restored master, which learns of a promotion from its winner. The root's next run requests a fresh standby. */
export async function repeatPromotion(change: Change, before: Group, winner: string, epoch: number): Promise<void> {
  const text = `${winner} was promoted in place of ${before.active} after the backup that the master was restored from.`
  await changeRoles(change, before, { ...withPromotion(before, winner), epoch }, text)
  await redeploy(change, before.parent)
}
