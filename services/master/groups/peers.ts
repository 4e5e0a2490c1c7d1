import { MEMBER_KEYS } from '#types/backup'
import type { TextMap } from '#types/common'
import { ABORTED_KEY, EPOCH_KEY, STREAM_KEYS } from '#types/resilience'
import { followersOf, type Group, roleOf, slotOf } from './group.ts'

function backupParametersOf(group: Group, guid: string): TextMap {
  const { active, standbys, servers, urls } = group
  const urlOf = (member: string | null | undefined): string => urls[member ?? ''] ?? ''
  const epoch = { [EPOCH_KEY]: String(group.epoch) }
  const listOf = (members: string[]): string => members.map(urlOf).filter(Boolean).join(' ')
  const current = Object.values(servers)
  if (guid === active) {
    const fed: TextMap = group.policy.isDirect ? { [MEMBER_KEYS.import]: listOf(Object.values(standbys)) } : {}
    return { ...epoch, [MEMBER_KEYS.pbs]: listOf(current), ...fed }
  }
  // A PBS takes over the history from the other PBSes, and from those that were replaced.
  const replaced = group.replaced.filter(({ role }) => role === 'pbs').map((member) => member.guid)
  if (replaced.includes(guid)) return { [MEMBER_KEYS.pbs]: listOf(current) }
  const asStandby = slotOf(standbys, guid)
  const asServer = slotOf(servers, guid)
  const ofExport = { [MEMBER_KEYS.export]: urlOf(active) }
  if (asServer) {
    const others = listOf([...current, ...replaced].filter((other) => other !== guid))
    return {
      ...ofExport,
      [MEMBER_KEYS.import]: urlOf(standbys[asServer]),
      ...(others && { [MEMBER_KEYS.pbs]: others }),
    }
  }
  if (!asStandby) return {}
  return {
    ...epoch,
    ...ofExport,
    [MEMBER_KEYS.pbs]: urlOf(servers[asStandby]),
    [ABORTED_KEY]: `${group.aborted}`,
  }
}

function streamParametersOf(group: Group, guid: string): TextMap {
  const { replication, isStrict } = group.policy
  const role = roleOf(group, guid)
  // An active instance that has stopped streaming must still learn that a handover was given up.
  const aborted: TextMap = role === 'active' && group.quorum ? { [ABORTED_KEY]: `${group.aborted}` } : {}
  if (!replication || !role) return aborted
  const followers = followersOf(group).flatMap((follower) => group.urls[follower] ?? [])
  return {
    [EPOCH_KEY]: `${group.epoch}`,
    [ABORTED_KEY]: `${group.aborted}`,
    [STREAM_KEYS.mode]: isStrict ? 'strict' : replication,
    [STREAM_KEYS.followers]: followers.join(' '),
    [STREAM_KEYS.completeSince]: `${group.completeSince ?? 0}`,
  }
}

/** Returns the parameters by which a member knows its peers. The master sets them, since the root may be lost. */
export function peerParametersOf(group: Group, guid: string): TextMap {
  return { ...backupParametersOf(group, guid), ...streamParametersOf(group, guid) }
}
