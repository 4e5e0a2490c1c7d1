import { whyWaiting } from '../placement/allocation.ts'
import type { Snapshot } from '../store/change.ts'
import { requireComputerRow } from '../store/computers.ts'
import { findInstance, isLive, treeOf } from '../store/instances.ts'
import type { Instance, MasterDatabase } from '../store/tables.ts'
import { destroyedServiceOf, keptNote } from './destroyed-services.ts'
import { errorIfDataLost, isDataLost, lossNote, withLossError } from './lost-data.ts'
import { currentStatusOf, type InstanceStatus } from './status.ts'

/** What holds up an instance that has its place. */
async function whyPending({ db, now }: Snapshot, instance: Instance, computer: string): Promise<string | undefined> {
  if ((await requireComputerRow(db, computer)).silent_at <= now) return `${computer} is silent: check its agent.`
  const host = instance.host ? await findInstance(db, instance.host) : undefined
  if (!host) return undefined
  if (host.state === 'stopped') return `Its host ${host.guid} is stopped. Start that first.`
  const failing = (await treeOf(db, host.root)).find((member) => currentStatusOf(member).status === 'error')
  return failing && `The host's instance ${failing.guid} fails.`
}

async function whyUnrequested(db: MasterDatabase, { guid, root }: Instance): Promise<string> {
  const destroyed = await destroyedServiceOf(db, root)
  if (destroyed) return keptNote(destroyed)
  return `Its parent no longer requests it. "slapstack instance remove ${guid}" deletes it with its data.`
}

export async function explainedStatusOf(snapshot: Snapshot, instance: Instance): Promise<InstanceStatus> {
  const { status, message } = currentStatusOf(instance)
  if (!instance.computer) return { status, message: await whyWaiting(snapshot, instance) }
  const notes = [
    message,
    status === 'pending' && (await whyPending(snapshot, instance, instance.computer)),
    !instance.requested && isLive(instance) && (await whyUnrequested(snapshot.db, instance)),
  ]
  return { status, message: notes.filter(Boolean).join(' ') }
}

/** A loss shows also while the instance is being deployed again, and so has no report. */
export async function withLoss(
  db: MasterDatabase,
  instance: Instance,
  standing: InstanceStatus,
): Promise<InstanceStatus> {
  if (!isLive(instance) || !(await isDataLost(db, instance))) return standing
  if (await errorIfDataLost(db, instance)) return withLossError(db, instance, standing)
  return { ...standing, message: `${standing.message} ${lossNote(instance)}`.trim() }
}
