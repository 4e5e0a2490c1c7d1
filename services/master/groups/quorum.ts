// The quorum of a group is the master's record of where its acknowledged commits are.
//
// Its invariant is that one of its members has received the log up to the last acknowledged commit. An empty quorum
// promises nothing. The active instance keeps the invariant (services/pbs/streaming/quorum-keeper.ts). The master's
// part is to let nobody else change the record, and to keep it unchanged while a promotion relies on it.

import type { QuorumRecord, QuorumReport } from '#types/streaming'
import { followersOf, type Group, type Quorum } from './group.ts'

const NO_QUORUM: Quorum = { serial: 0, members: [], following: [], lagMs: null }

export function quorumOf({ quorum }: Pick<Group, 'quorum'>): Quorum {
  return quorum ?? NO_QUORUM
}

/** Returns the followers that a commit may wait for. One on the active instance's computer would be lost with it. */
export function eligibleFollowers(group: Pick<Group, 'active' | 'standbys' | 'servers' | 'computers'>): string[] {
  const { computers, active } = group
  return followersOf(group).filter((guid) => computers[guid] && computers[guid] !== computers[active ?? ''])
}

export function quorumRecordOf(group: Group): QuorumRecord {
  const { serial, members } = quorumOf(group)
  return { serial, members, eligible: eligibleFollowers(group) }
}

/** Empties the quorum. The new serial refuses any change that is still on its way. */
export function withEmptyQuorum(group: Group, leastSerial = 0): Group {
  if (!group.quorum && !group.policy.replication) return group
  return { ...group, quorum: { ...NO_QUORUM, serial: Math.max(quorumOf(group).serial + 1, leastSerial) } }
}

/** Returns the group with an instance's report taken in, or the reason why the report is refused. */
export function withQuorumReport(group: Group, guid: string, report: QuorumReport): Group | string {
  if (group.active !== guid || report.epoch !== group.epoch) return `${guid} is not the active instance of this epoch.`
  const { change, lagMs } = report
  const following = followersOf(group).filter((follower) => report.following.includes(follower))
  const quorum = { ...quorumOf(group), following, lagMs }
  if (!change) return { ...group, quorum }
  if (group.operation) return `The quorum stays as it is during the ${group.operation.kind}.`
  if (change.serial !== quorum.serial) return 'The quorum has changed meanwhile.'
  return { ...group, quorum: { ...quorum, serial: quorum.serial + 1, members: change.members } }
}
