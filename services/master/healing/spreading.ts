import { SECOND } from '#runtime/time'
import { type Group, membersOf, roleOf } from '../groups/group.ts'
import { isProtected } from '../groups/protection.ts'
import { currentStatusOf } from '../instances/status.ts'
import { findComputerForMember } from '../placement/members.ts'
import type { Snapshot } from '../store/change.ts'
import { treeOf } from '../store/instances.ts'
import type { Instance } from '../store/tables.ts'

/** A member beside the active instance is a risk, so it moves once its group has been unchanged for this long. */
const CALM_MS = 30 * SECOND

export interface MoveApart {
  member: Instance
  to: string
  reason: string
}

/** Only a healthy group is changed for a better layout, and one member at a time. */
function isSettled(group: Group, members: readonly Instance[], tree: readonly Instance[]): boolean {
  const isRetiring = ({ guid, state, status }: Instance): boolean =>
    state !== 'destroyed' && status !== 'down' && group.replaced.some((one) => one.guid === guid && one.isAutomatic)
  if (group.operation || group.isUnsure || group.isPaused || !isProtected(group) || tree.some(isRetiring)) return false
  return members.every((member) => member.state === 'started' && currentStatusOf(member).status === 'ok')
}

/**
 * Finds a standby or a PBS that shares its computer with another member, and would share less on another one.
 * It does not wait for the replaced members in `kept`, which may stay for weeks.
 */
export async function planMoveApart(
  snapshot: Snapshot,
  group: Group,
  kept: readonly string[],
): Promise<MoveApart | undefined> {
  const tree = (await treeOf(snapshot.db, group.root)).filter(({ guid }) => !kept.includes(guid))
  const members = tree.filter(({ guid }) => membersOf(group).includes(guid))
  if (!isSettled(group, members, tree)) return undefined
  // A revision is close to its time in microseconds.
  const unchangedMs = snapshot.now - Math.max(...members.map(({ revision }) => revision)) / 1000
  const membersOn = (id: string | null): Instance[] => members.filter(({ computer }) => computer === id)
  // A PBS comes first, because the standby keeps its backup while that moves.
  const movable = ['pbs', 'standby'].flatMap((role) => members.filter(({ guid }) => roleOf(group, guid) === role))

  for (const member of movable) {
    const others = membersOn(member.computer).filter(({ guid }) => guid !== member.guid)
    const isBesideActive = others.some(({ guid }) => guid === group.active)
    const { replaceAfterMs } = group.policy
    if (others.length === 0 || unchangedMs < (isBesideActive ? Math.min(CALM_MS, replaceAfterMs) : replaceAfterMs))
      continue
    const choice = await findComputerForMember(snapshot, group, member)
    if ('waiting' in choice || (!isBesideActive && membersOn(choice.chosen.id).length >= others.length)) continue
    const reason = `It shared ${member.computer} with ${others.map(({ guid }) => guid).join(', ')}.`
    return { member, to: choice.chosen.id, reason }
  }
  return undefined
}
