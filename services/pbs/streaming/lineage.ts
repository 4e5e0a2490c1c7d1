import type { Lineage, StreamSource } from '#types/streaming'
import type { HeldLog } from '../member/state.ts'

/** A member that has missed more promotions than this makes a fresh copy. */
const EPOCHS_KEPT = 100

/** Returns the lineage of a standby that was promoted when its log ended at `end`. */
export function lineageAfterPromotion({ epoch, lineage }: HeldLog, end: number): Lineage {
  // A standby may have been promoted before it had even the earlier epochs' logs whole.
  const earlier = lineage.map((entry) => ({ ...entry, end: Math.min(entry.end, end) }))
  return [...earlier, { epoch, end }].slice(-EPOCHS_KEPT)
}

export type Rejoin = { action: 'follow' | 'set aside' } | { action: 'rewind'; fork: number }

/**
 * Decides how a database with the log of an earlier epoch comes to follow the active instance.
 *
 * A log that goes past the fork has commits that the active instance lacks. They were never acknowledged if every
 * promotion since was complete, and the database is then rewound. Otherwise it is kept whole.
 */
export function decideRejoin(
  { epoch, offset }: { epoch: number; offset: number },
  { lineage }: Pick<StreamSource, 'lineage'>,
  completeSince: number,
): Rejoin {
  const fork = lineage.find((entry) => entry.epoch === epoch)?.end
  if (fork === undefined) return { action: 'set aside' }
  if (offset <= fork) return { action: 'follow' }
  return epoch < completeSince ? { action: 'set aside' } : { action: 'rewind', fork }
}
