import type { GroupView, TakeoverOrder } from '#types/failover'
import { describeGroups, describeService, note } from '../output.ts'
import { waitUntilClear } from '../waiting.ts'
import type { Session } from './session.ts'

type MoveFlags = Omit<TakeoverOrder, 'epoch'>

/** It waits for the new active instance alone, since others may lie on the lost computer. */
async function move(
  session: Session<MoveFlags>,
  title: string,
  ask: (order: TakeoverOrder) => Promise<GroupView>,
): Promise<void> {
  const { master, flags, patience, show } = session
  const { groups } = await master.service(title)
  // Of two commands that are typed at once, the later must not undo the first.
  const epoch = groups.find(({ name }) => name === (flags.group ?? groups[0]?.name))?.epoch
  const { active, decisions } = await ask({ to: flags.to, group: flags.group, epoch })
  note(decisions.at(-1)?.text ?? '')
  await waitUntilClear(async () => {
    const instance = (await master.service(title)).instances.find(({ guid }) => guid === active)
    if (instance?.status === 'ok') return undefined
    return { reason: `${instance?.title}: ${instance?.message}`, failing: instance?.status === 'error' }
  }, patience)
  const service = await master.service(title)
  show(service, describeService(service))
}

export function takeover(session: Session<MoveFlags>, title: string): Promise<void> {
  const { acceptDataLoss, oldIsOff } = session.flags
  return move(session, title, (order) => session.master.takeOver(title, { ...order, acceptDataLoss, oldIsOff }))
}

export function switchover(session: Session<MoveFlags>, title: string): Promise<void> {
  return move(session, title, (order) => session.master.switchOver(title, order))
}

async function setPaused({ master, show }: Session, title: string, isPaused: boolean): Promise<void> {
  const groups = await master.pauseFailover(title, isPaused)
  show(groups, describeGroups(groups))
}

export function pause(session: Session, title: string): Promise<void> {
  return setPaused(session, title, true)
}

export function resume(session: Session, title: string): Promise<void> {
  return setPaused(session, title, false)
}
