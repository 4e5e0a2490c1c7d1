import { waitForActive } from '#client/workflows/waiting'
import type { GroupView, TakeoverOrder } from '#types/failover'
import { describeGroups, describeService } from '../terminal/describe.ts'
import { note, progress } from '../terminal/output.ts'
import type { Session } from './session.ts'

type MoveFlags = Omit<TakeoverOrder, 'epoch'>

async function move(
  session: Session<MoveFlags>,
  title: string,
  ask: (order: TakeoverOrder) => Promise<GroupView>,
): Promise<void> {
  const { master, flags, patience, show } = session
  const { groups } = await master.service(title)
  // Of two commands that are typed at once, the later must not undo the first.
  const epoch = groups.find(({ name }) => name === (flags.group ?? groups[0]?.name))?.epoch
  progress('The master is promoting a standby.')
  const group = await ask({ to: flags.to, group: flags.group, epoch })
  note(group.decisions.at(-1)?.text ?? '')
  await waitForActive(master, title, group, patience)
  const service = await master.service(title)
  show(service, describeService(service))
}

export function takeoverCommand(session: Session<MoveFlags>, title: string): Promise<void> {
  const { acceptDataLoss, oldIsOff } = session.flags
  return move(session, title, (order) => session.master.takeOver(title, { ...order, acceptDataLoss, oldIsOff }))
}

export function switchoverCommand(session: Session<MoveFlags>, title: string): Promise<void> {
  return move(session, title, (order) => session.master.switchOver(title, order))
}

async function setPaused({ master, show }: Session, title: string, isPaused: boolean): Promise<void> {
  const groups = await master.pauseFailover(title, isPaused)
  show(groups, describeGroups(groups))
}

export function pauseFailoverCommand(session: Session, title: string): Promise<void> {
  return setPaused(session, title, true)
}

export function resumeFailoverCommand(session: Session, title: string): Promise<void> {
  return setPaused(session, title, false)
}

export async function confirmFailoverCommand({ master, show }: Session, title: string): Promise<void> {
  const groups = await master.confirmFailover(title)
  show(groups, describeGroups(groups))
  // The confirmed instance may be an empty one, on a computer that has taken the place of a lost one.
  const { instances } = await master.service(title)
  for (const { guid, title: name, status, message } of instances) {
    if (status === 'error' && groups.some(({ active }) => active === guid)) note(`${name}: ${message}`)
  }
}
