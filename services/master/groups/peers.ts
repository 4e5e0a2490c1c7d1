import { MEMBER_KEYS } from '#types/backup'
import type { TextMap } from '#types/common'
import { ABORTED_KEY, EPOCH_KEY } from '#types/resilience'
import { type Group, slotOf } from './group.ts'

/** Returns the parameters by which a member knows its peers. The master sets them, since the root may be lost. */
export function peerParametersOf(group: Group, guid: string): TextMap {
  const { active, standbys, servers, urls } = group
  const urlOf = (member: string | null | undefined): string => urls[member ?? ''] ?? ''
  const epoch = { [EPOCH_KEY]: String(group.epoch) }
  if (guid === active) return { ...epoch, [MEMBER_KEYS.pbs]: Object.values(servers).map(urlOf).join(' ').trim() }
  const asStandby = slotOf(standbys, guid)
  const asServer = slotOf(servers, guid)
  const ofExport = { [MEMBER_KEYS.export]: urlOf(active) }
  if (asServer) return { ...ofExport, [MEMBER_KEYS.import]: urlOf(standbys[asServer]) }
  if (!asStandby) return {}
  return {
    ...epoch,
    ...ofExport,
    [MEMBER_KEYS.pbs]: urlOf(servers[asStandby]),
    [ABORTED_KEY]: `${group.aborted}`,
  }
}
