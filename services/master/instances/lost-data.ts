import type { HeldInstance } from '#types/computer'
import { instanceFor } from '../access/lookup.ts'
import { refused } from '../errors.ts'
import { slotOf } from '../groups/group.ts'
import { findGroup, saveGroup } from '../groups/storage.ts'
import type { Change, Snapshot } from '../store/change.ts'
import { findDeployment } from '../store/deployments.ts'
import { recordEvent } from '../store/events.ts'
import { INSTANCE_COLUMNS, instanceSubject, revise, treeOf, updateInstance } from '../store/instances.ts'
import { partitionOf } from '../store/partitions.ts'
import type { Flag, Instance, MasterDatabase } from '../store/tables.ts'
import { encodeMap } from '../store/text-maps.ts'
import type { InstanceStatus } from './status.ts'

// A computer with a new disk, or one that joins a restored master in place of a lost one, deploys its instances anew.
// They would then run with no data and look healthy, so each is marked until its owner confirms that.

/**
 * Finds the instances that were deployed on a computer which no longer holds them. Standbys refill themselves, and
 * stateless instances get their files from the master.
 */
export async function newlyLost({ db }: Snapshot, computer: string, held: HeldInstance[]): Promise<Instance[]> {
  const marked = db.selectFrom('partitions').select('id').where('computer', '=', computer).where('lost', '=', 1)
  const deployed = await db
    .selectFrom('instances')
    .select(INSTANCE_COLUMNS)
    .where('computer', '=', computer)
    .where('shared', '=', 0)
    .where('requested', '=', 1)
    .where('state', '!=', 'destroyed')
    .where((row) =>
      row.or([
        row('status', '=', 'ok'),
        row.and([row('status', '=', 'down'), row('reported_at', 'is not', null)]),
        row('connection', '!=', encodeMap()),
      ]),
    )
    .where('partition', 'not in', marked)
    .execute()
  const heldPartitions = new Set<string | null>(held.map(({ partition }) => partition))
  const lost: Instance[] = []
  for (const instance of deployed.filter(({ partition }) => !heldPartitions.has(partition))) {
    const group = await findGroup(db, instance.replica_group)
    const isStandby = group && slotOf(group.standbys, instance.guid)
    if (!isStandby && !(await findDeployment(db, instance.guid))?.stateless) lost.push(instance)
  }
  return lost
}

async function setLost({ db }: Change, { guid, computer }: Instance, lost: Flag): Promise<void> {
  await db
    .updateTable('partitions')
    .set({ lost })
    .where('computer', '=', computer)
    .where('instance', '=', guid)
    .execute()
}

export async function markDataLost(change: Change, instance: Instance): Promise<void> {
  await setLost(change, instance, 1)
  await recordEvent(
    change,
    'instance.changed',
    instanceSubject(instance),
    `${instance.computer} no longer holds its data`,
  )
  const error = await errorIfDataLost(change.db, instance)
  if (error) await updateInstance(change, instance, { ...error, reported_revision: instance.revision })
}

export async function isDataLost(db: MasterDatabase, instance: Instance): Promise<boolean> {
  return !instance.shared && instance.requested === 1 && (await partitionOf(db, instance))?.lost === 1
}

function describeLoss({ computer }: Instance): string {
  return `Its data is missing: ${computer} no longer holds it, as after the loss of a disk or a machine.`
}

/** Returns the warning for an instance that may well do without its data, such as a root or a frontend node. */
export function lossNote(instance: Instance): string {
  return `${describeLoss(instance)} It was deployed anew. "slapstack instance confirm ${instance.guid}" ends this warning.`
}

/** Returns an error if the service's own data is lost: that of a group's active instance, or of its only instance. */
export async function errorIfDataLost(db: MasterDatabase, instance: Instance): Promise<InstanceStatus | undefined> {
  if (instance.state === 'destroyed' || !(await isDataLost(db, instance))) return undefined
  const confirm = `"slapstack instance confirm ${instance.guid}"`
  if ((await findGroup(db, instance.replica_group))?.active === instance.guid) {
    const remedies = [
      'It is not started. If a standby has a backup, bring that back with "slapstack takeover".',
      'If only a PBS has one, use "slapstack backup clone".',
      `Otherwise put the old disk back, or start it empty and load a copy that "slapstack backup restore" once made: either takes ${confirm}.`,
    ]
    return { status: 'error', message: [describeLoss(instance), ...remedies].join(' ') }
  }
  if ((await treeOf(db, instance.root)).length > 1) return undefined
  const remedy = `It was deployed anew, empty. Put the old disk back or load a copy of the data, then run ${confirm}.`
  return { status: 'error', message: `${describeLoss(instance)} ${remedy}` }
}

/** Puts a loss of data first in a status. An error that the agent reports follows it. */
export async function withLossError(
  db: MasterDatabase,
  instance: Instance,
  reported: InstanceStatus,
): Promise<InstanceStatus> {
  const error = await errorIfDataLost(db, instance)
  if (!error || reported.message.startsWith(error.message)) return reported
  return reported.status === 'error' ? { ...error, message: `${error.message}\n${reported.message}` } : error
}

/** Lets an instance go on with whatever its partition holds now, because its owner says so. */
export async function confirmData(change: Change, guid: string): Promise<void> {
  const instance = await instanceFor(change, 'confirm the data of', guid)
  if (!(await isDataLost(change.db, instance))) {
    throw refused(
      'NOT_LOST',
      `No data of ${guid} is missing.`,
      '"slapstack status" names the instances that lack theirs.',
    )
  }
  await setLost(change, instance, 0)
  await recordEvent(change, 'instance.changed', instanceSubject(instance), 'goes on with the data that it has')
  await revise(change, instance)
  const group = await findGroup(change.db, instance.replica_group)
  if (group?.active === guid) await saveGroup(change, group, { ...group, exportedIn: 0 })
}
