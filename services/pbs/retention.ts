import { UserError } from '#runtime/errors'
import { DAY, HOUR, MINUTE, SECOND } from '#runtime/time'
import type { Version } from '#types/backup'

export type Retention = { count: number } | { ageMs: number }

const UNITS = new Map([
  ['s', SECOND],
  ['m', MINUTE],
  ['h', HOUR],
  ['D', DAY],
  ['W', 7 * DAY],
  ['M', 30 * DAY],
  ['Y', 365 * DAY],
])

/** Reads rdiff-backup's notation: an age such as `2W`, or a count such as `3B`. */
export function parseRetention(text: string): Retention {
  const [, amount, unit = ''] = /^([1-9]\d{0,5})(\w)$/.exec(text.trim()) ?? []
  const unitMs = UNITS.get(unit)
  if (unitMs) return { ageMs: Number(amount) * unitMs }
  if (unit === 'B') return { count: Number(amount) }
  throw new UserError({
    code: 'BAD_RETENTION',
    message: `remove-backup-older-than ${JSON.stringify(text)} is unusable, so no backup is removed.`,
    remedy: 'Give an age in s, m, h, D, W, M or Y, such as 2W, or a count, such as 3B.',
  })
}

/** The versions to remove, of a list that is ordered by id. The newest always stays. */
export function expiredVersions(versions: readonly Version[], retention: Retention, now: number): Version[] {
  if ('count' in retention) return versions.slice(0, -retention.count)
  // Age counts back from the earlier of two clocks, so a jump forward of either one evicts nothing.
  const reference = Math.min(now, Date.parse(versions.at(-1)?.takenAt ?? ''))
  const firstKept = versions.findIndex(({ takenAt }) => !(reference - Date.parse(takenAt) > retention.ageMs))
  return versions.slice(0, firstKept)
}
