import { whyWaiting } from '../placement/allocation.ts'
import type { Snapshot } from '../store/change.ts'
import { requireComputerRow } from '../store/computers.ts'
import { findInstance, isLive, treeOf } from '../store/instances.ts'
import type { Instance, MasterDatabase } from '../store/tables.ts'
import { destroyedServiceOf, keptNote } from './destroyed-services.ts'
import { errorIfDataLost, isDataLost, lossNote, withLossError } from './lost-data.ts'
import { whyCutOff } from './outages.ts'
import { currentStatusOf, type InstanceStatus } from './status.ts'

/** Says what holds up an instance that already has its place. */
async function whyPending({ db, now }: Snapshot, instance: Instance, computer: string): Promise<string | undefined> {
  if ((await requireComputerRow(db, computer)).silent_at <= now) return `${computer} is silent: check its agent.`
  const host = instance.host ? await findInstance(db, instance.host) : undefined
  if (!host) return undefined
  if (host.state === 'stopped') return `Its host ${host.guid} is stopped. Start that first.`
  const failing = (await treeOf(db, host.root)).find((other) => currentStatusOf(other).status === 'error')
  return failing && `The host's instance ${failing.guid} fails.`
}

async function whyUnrequested(db: MasterDatabase, { guid, root }: Instance): Promise<string> {
  const destroyed = await destroyedServiceOf(db, root)
  if (destroyed) return keptNote(destroyed)
  return `Its parent no longer requests it. "slapstack instance remove ${guid}" deletes it with its data.`
}

/** Returns an instance's status, with a message that says what it waits for and what to do. */
export async function explainedStatusOf(snapshot: Snapshot, instance: Instance): Promise<InstanceStatus> {
  const { status, message } = currentStatusOf(instance)
  if (!instance.computer) return { status, message: await whyWaiting(snapshot, instance) }
  const cutOff = status !== 'error' && (await whyCutOff(snapshot, instance))
  if (cutOff) return { status: 'error', message: cutOff }
  const notes = [
    message,
    status === 'pending' && (await whyPending(snapshot, instance, instance.computer)),
    !instance.requested && isLive(instance) && (await whyUnrequested(snapshot.db, instance)),
  ]
  return { status, message: notes.filter(Boolean).join(' ') }
}

/** Adds a loss of data to a status. The loss must show even while the instance is deployed again and has no report. */
export async function withLoss(
  db: MasterDatabase,
  instance: Instance,
  current: InstanceStatus,
): Promise<InstanceStatus> {
  if (!isLive(instance) || !(await isDataLost(db, instance))) return current
  if (await errorIfDataLost(db, instance)) return withLossError(db, instance, current)
  return { ...current, message: `${current.message} ${lossNote(instance)}`.trim() }
}
