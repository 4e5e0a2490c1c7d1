import type { PbsStatus } from '#types/backup'
import type { Group, ReplacedMember } from '../groups/group.ts'
import { followingStandbys } from '../groups/protection.ts'

/** Asks a PBS what it holds. Returns undefined if it does not answer. */
export type AskPbs = (url: string) => Promise<PbsStatus | undefined>

/**
 * How much the present members hold of what a replaced one has. Destroying it loses nothing once that is `complete`. A
 * PBS fills no gap in its history, so a finished adoption can be `partial` until the missing backups expire.
 * Nobody takes over the commits that a takeover has left behind on a standby.
 */
export type Handover = 'pending' | 'partial' | 'complete'

/** Says whether a PBS has every backup of a replaced one, apart from those that are damaged or have expired. */
function holdsHistoryOf(successor: PbsStatus, replaced: PbsStatus): boolean {
  const intact = successor.versions.filter(({ damage }) => !damage)
  const [oldest] = intact
  if (!oldest) return false
  return replaced.versions.every(({ id, history, digest, damage }) => {
    const hasExpired = id < oldest.id && history === oldest.history
    return damage || hasExpired || intact.some((version) => version.id === id && version.digest === digest)
  })
}

export async function handoverOf(group: Group, { guid, role }: ReplacedMember, ask: AskPbs): Promise<Handover> {
  const { standbys, servers, reports, urls, down } = group
  if (group.diverged?.includes(guid)) return 'partial'
  if (role === 'standby' && group.policy.replication)
    return followingStandbys(group).length > 0 ? 'complete' : 'pending'
  if (role === 'standby') {
    const newest = reports[guid]?.applied ?? 1
    const isCurrent = (other: string): boolean => !down.includes(other) && (reports[other]?.applied ?? 0) >= newest
    return Object.values(standbys).some(isCurrent) ? 'complete' : 'pending'
  }
  // A PBS that never published its address was never given a backup.
  const url = urls[guid]
  if (!url) return 'complete'
  const replaced = down.includes(guid) ? undefined : await ask(url)
  if (!replaced) return 'pending'
  let handover: Handover = 'pending'
  for (const other of Object.values(servers)) {
    const successor = urls[other] && !down.includes(other) ? await ask(urls[other]) : undefined
    if (!successor?.adopted?.includes(guid)) continue
    if (!(replaced.spans ?? []).every(({ id }) => successor.adoptedSpans?.includes(id))) continue
    if (holdsHistoryOf(successor, replaced)) return 'complete'
    handover = 'partial'
  }
  return handover
}
