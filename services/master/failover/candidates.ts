import { formatDuration } from '#runtime/time'
import type { StandbyStatus } from '#types/failover'

export interface Candidate {
  guid: string
  title: string
  /** Or why it cannot be had. */
  status: StandbyStatus | string
}

export interface CandidateCriteria {
  /** A title or a guid. */
  to?: string
  maxAgeMs: number
  now: number
}

/** Why a standby's data may not be served, if it may not. */
export function whyIneligible(
  { applied }: Pick<StandbyStatus, 'applied'>,
  { maxAgeMs, now }: CandidateCriteria,
): string | undefined {
  if (!applied) return 'it has no backup that is fully applied'
  const age = now - Date.parse(applied.takenAt)
  if (age <= maxAgeMs) return undefined
  const limit = `failover-max-backup-age is ${formatDuration(maxAgeMs)}`
  return `its backup ${applied.id} is ${formatDuration(age)} old, and ${limit}: --accept-data-loss promotes it all the same`
}

/** The one with the newest backup. An import that is under way counts, since it will be waited for. */
export function chooseCandidate(
  standbys: readonly Candidate[],
  demands: CandidateCriteria,
): Candidate | { refusal: string } {
  const { to } = demands
  const wanted = standbys.filter(({ guid, title }) => to === undefined || to === guid || to === title)
  if (wanted.length === 0) return { refusal: to ? `It has no standby ${JSON.stringify(to)}.` : 'It has no standby.' }
  const judged = wanted.map((standby) => {
    const { status } = standby
    if (typeof status === 'string') return { standby, flaw: status.replace(/\.$/, ''), id: 0 }
    const applied = status.applying ?? status.applied
    return { standby, flaw: whyIneligible({ applied }, demands), id: applied?.id ?? 0 }
  })
  const [best] = judged.filter(({ flaw }) => !flaw).sort((a, b) => b.id - a.id)
  return best?.standby ?? { refusal: judged.map(({ standby, flaw }) => `${standby.title}: ${flaw}.`).join(' ') }
}
