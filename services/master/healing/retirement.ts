import type { PbsStatus } from '#types/backup'
import type { Group, ReplacedMember } from '../groups/group.ts'

/** Asks a PBS what it holds. Returns undefined if it does not answer. */
export type AskPbs = (url: string) => Promise<PbsStatus | undefined>

/** Says whether a PBS has every backup of a replaced one, apart from those that are damaged or have expired. */
export function holdsHistoryOf(successor: PbsStatus, guid: string, replaced: PbsStatus): boolean {
  const intact = successor.versions.filter(({ damage }) => !damage)
  const [oldest] = intact
  if (!oldest || !successor.adopted?.includes(guid)) return false
  return replaced.versions.every(({ id, history, digest, damage }) => {
    const hasExpired = id < oldest.id && history === oldest.history
    return damage || hasExpired || intact.some((version) => version.id === id && version.digest === digest)
  })
}

/** Says whether the present members hold all that a replaced one has, so that destroying it loses nothing. */
export async function isSuperseded(group: Group, { guid, role }: ReplacedMember, ask: AskPbs): Promise<boolean> {
  const { standbys, servers, reports, urls, down } = group
  if (role === 'standby') {
    const newest = reports[guid]?.applied ?? 1
    return Object.values(standbys).some((other) => !down.includes(other) && (reports[other]?.applied ?? 0) >= newest)
  }
  // A PBS that never published its address was never given a backup.
  const url = urls[guid]
  if (!url) return true
  const replaced = down.includes(guid) ? undefined : await ask(url)
  if (!replaced) return false
  for (const other of Object.values(servers)) {
    const successor = urls[other] && !down.includes(other) ? await ask(urls[other]) : undefined
    if (successor && holdsHistoryOf(successor, guid, replaced)) return true
  }
  return false
}
