import { whyWaiting } from '../placement/allocation.ts'
import type { Snapshot } from '../store/change.ts'
import { findComputer } from '../store/computers.ts'
import { findMember, isLive, treeOf } from '../store/instances.ts'
import type { Database, Member } from '../store/tables.ts'
import { destroyedServiceOf, keptNote } from './destroyed-services.ts'
import { isLost, lossNote, standingIfLost, withLossError } from './lost-data.ts'
import { type Standing, standingOf } from './status.ts'

/** What holds up an instance that has its place. */
async function holdUp({ db, now }: Snapshot, instance: Member, computer: string): Promise<string | undefined> {
  if ((await findComputer(db, computer)).silent_at <= now) return `${computer} is silent: check its agent.`
  const host = instance.host ? await findMember(db, instance.host) : undefined
  if (!host) return undefined
  if (host.state === 'stopped') return `Its host ${host.guid} is stopped. Start that first.`
  const failing = (await treeOf(db, host.root)).find((member) => standingOf(member).status === 'error')
  return failing && `The host's instance ${failing.guid} fails.`
}

async function whyUnrequested(db: Database, { guid, root }: Member): Promise<string> {
  const destroyed = await destroyedServiceOf(db, root)
  if (destroyed) return keptNote(destroyed)
  return `Its parent no longer requests it. "slapstack instance remove ${guid}" deletes it with its data.`
}

export async function explainedStanding(snapshot: Snapshot, instance: Member): Promise<Standing> {
  const { status, message } = standingOf(instance)
  if (!instance.computer) return { status, message: await whyWaiting(snapshot, instance) }
  const notes = [
    message,
    status === 'pending' && (await holdUp(snapshot, instance, instance.computer)),
    !instance.requested && isLive(instance) && (await whyUnrequested(snapshot.db, instance)),
  ]
  return { status, message: notes.filter(Boolean).join(' ') }
}

/** A loss shows also while the instance is being deployed again, and so has no report. */
export async function withLoss(db: Database, instance: Member, standing: Standing): Promise<Standing> {
  if (!isLive(instance) || !(await isLost(db, instance))) return standing
  if (await standingIfLost(db, instance)) return withLossError(db, instance, standing)
  return { ...standing, message: `${standing.message} ${lossNote(instance)}`.trim() }
}
