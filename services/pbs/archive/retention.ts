import { UserError } from '#runtime/errors'
import { RETENTION_REMEDY, type Retention, readRetention } from '#runtime/formats/retention'

/** Of the gaps between versions, at most one in this many is taken for a jump of the clock or for an outage. */
const GAPS_PER_JUMP = 20

export function parseRetention(given: string): Retention {
  const retention = readRetention(given)
  if (retention) return retention
  throw new UserError({
    code: 'BAD_RETENTION',
    message: `remove-backup-older-than ${JSON.stringify(given)} is unusable, so no backup is removed.`,
    remedy: RETENTION_REMEDY,
  })
}

/**
 * Returns the time from each version to the next. The longest gaps are cut down to the longest usual one, so that
 * neither an outage nor a wrong clock makes versions expire early.
 */
function gapsOf(times: readonly number[]): number[] {
  const gaps = times.slice(1).map((time, index) => Math.max(0, time - (times[index] ?? time)) || 0)
  const usual = gaps.toSorted((a, b) => b - a)[Math.ceil(gaps.length / GAPS_PER_JUMP)] ?? 0
  return gaps.map((gap) => Math.min(gap, usual))
}

/**
 * Returns the versions to remove from a list that is ordered by id. Age counts back from the newest, which always
 * stays.
 */
export function expiredVersions<Taken extends { takenAt: string }>(
  versions: readonly Taken[],
  retention: Retention,
): Taken[] {
  if ('count' in retention) return versions.slice(0, -retention.count)
  const gaps = gapsOf(versions.map(({ takenAt }) => Date.parse(takenAt)))
  let age = 0
  const newestExpired = gaps.findLastIndex((gap) => {
    age += gap
    return age > retention.ageMs
  })
  return versions.slice(0, newestExpired + 1)
}
