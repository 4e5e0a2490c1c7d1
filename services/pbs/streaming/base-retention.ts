import type { Retention } from '#runtime/formats/retention'
import { DAY, HOUR, isoTime } from '#runtime/time'
import { expiredVersions } from '../archive/retention.ts'

interface Bases {
  bases: readonly { at: number }[]
  until: number
}

/** Returns how old a base backup may get before the next is taken. Only a newer one lets old log expire. */
export function maxBaseAgeMs(retention: Retention): number {
  return 'ageMs' in retention ? Math.min(Math.max(retention.ageMs / 2, HOUR), 7 * DAY) : DAY
}

/**
 * Returns a span once for each of its oldest base backups that has expired. A base backup is needed up to the next
 * one's time, or the end of its span, so its age counts from then.
 */
export function expiredBases<Span extends Bases>(spans: readonly Span[], retention: Retention): Span[] {
  const needed = spans.flatMap((span) =>
    span.bases.map(({ at }, index) => ({ span, until: span.bases[index + 1]?.at ?? Math.max(at, span.until) })),
  )
  const dated = needed.sort((a, b) => a.until - b.until).map(({ span, until }) => ({ span, takenAt: isoTime(until) }))
  return expiredVersions(dated, retention).map(({ span }) => span)
}
