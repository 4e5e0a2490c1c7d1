import type { Lineage, StreamSource } from '#types/streaming'
import type { HeldLog } from '../member/state.ts'

/** A member that has missed more promotions than this makes a fresh copy. */
const EPOCHS_KEPT = 100

/** Returns the lineage of a standby that was promoted when its log ended at `end`. */
export function lineageAfterPromotion({ epoch, lineage }: Pick<HeldLog, 'epoch' | 'lineage'>, end: number): Lineage {
  // A standby may have been promoted before it had even the earlier epochs' logs whole.
  const earlier = lineage.map((entry) => ({ ...entry, end: Math.min(entry.end, end) }))
  return [...earlier, { epoch, end }].slice(-EPOCHS_KEPT)
}

export type Position = Pick<HeldLog, 'epoch' | 'system'> & { offset: number }

export type Rejoin = { action: 'follow' | 'set aside' } | { action: 'rewind'; fork: number }

/**
 * Decides how a database with the log of an earlier epoch comes to follow the active instance.
 *
 * A log that goes past the fork has commits that the active instance lacks. They were never acknowledged if every
 * promotion since was complete, and the database is then rewound. Otherwise it is kept whole.
 */
export function decideRejoin(
  { epoch, system, offset }: Position,
  source: Pick<StreamSource, 'lineage' | 'system'>,
  completeSince: number,
): Rejoin {
  const fork = source.lineage.find((entry) => entry.epoch === epoch)?.end
  if (fork === undefined || system !== source.system) return { action: 'set aside' }
  if (offset <= fork) return { action: 'follow' }
  return epoch < completeSince ? { action: 'set aside' } : { action: 'rewind', fork }
}

/** Throws if following the source could destroy what a member holds. Only a later epoch may replace its log. */
export function requireSameOrLater(held: HeldLog, source: StreamSource): void {
  if (held.epoch > source.epoch)
    throw new Error(`It holds the log of epoch ${held.epoch}, which the master does not know.`)
  if (held.epoch < source.epoch || held.system === source.system) return
  const remedy = '"slapstack takeover --accept-data-loss" goes back to the database that the standbys have.'
  throw new Error(`The active instance has lost its database, and has made a new one. ${remedy}`)
}
