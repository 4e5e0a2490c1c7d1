import { DAY, HOUR, MINUTE, SECOND } from '../time.ts'

export const MOMENT_REMEDY =
  'Give a time with its zone, such as "2026-03-01T14:30:00+01:00", or words such as "10 minutes ago".'

const UNITS: Record<string, number> = { second: SECOND, minute: MINUTE, hour: HOUR, day: DAY, week: 7 * DAY }
const AGO = /^(\d{1,6}|an?) +(second|minute|hour|day|week)s? +ago$/
const DATE_AND_TIME =
  /^(?<date>\d{4}-\d\d-\d\d)[t ](?<time>\d\d:\d\d)(?::(?<seconds>\d\d)(?:[.,](?<fraction>\d{1,9}))?)? ?(?<zone>\S+)$/
const ZONE = /^(?:z|utc|gmt|([+-])([01]\d)(?::?([0-5]\d))?)$/

function offsetOf(zone: string): number | undefined {
  const match = ZONE.exec(zone)
  if (!match) return undefined
  const [, sign, hours = 0, minutes = 0] = match
  return (sign === '-' ? -1 : 1) * (Number(hours) * HOUR + Number(minutes) * MINUTE)
}

/**
 * Reads a time as RFC 3339 or psql write it, or as "10 minutes ago", and returns it in UTC. A time with no zone is not
 * guessed at. Microseconds are kept, since they can tell two commits apart.
 */
export function parseMoment(given: string, now: number): string | undefined {
  const text = given.trim().toLowerCase()
  if (text === 'now') return new Date(now).toISOString()
  const [, count, unit = ''] = AGO.exec(text) ?? []
  if (count) {
    const time = now - (count.startsWith('a') ? 1 : Number(count)) * (UNITS[unit] ?? 0)
    return time >= 0 ? new Date(time).toISOString() : undefined
  }
  const { date, time, seconds = '00', fraction = '', zone = '' } = DATE_AND_TIME.exec(text)?.groups ?? {}
  const local = `${date}T${time}:${seconds}`
  const [asUtc, offset] = [Date.parse(`${local}Z`), offsetOf(zone)]
  // Date.parse takes the 30th of February for a day in March.
  if (offset === undefined || !(asUtc >= DAY) || !new Date(asUtc).toISOString().startsWith(local)) return undefined
  const whole = new Date(asUtc - offset).toISOString()
  return whole.startsWith('+') ? undefined : `${whole.slice(0, 19)}.${fraction.slice(0, 6).padEnd(3, '0')}Z`
}
