import { DAY, HOUR, MINUTE, SECOND } from '../time.ts'

const UNITS = new Map([
  ['Y', 365 * DAY],
  ['M', 30 * DAY],
  ['W', 7 * DAY],
  ['D', DAY],
  ['h', HOUR],
  ['m', MINUTE],
  ['s', SECOND],
])

/** Parses a duration in rdiff-backup's notation, such as `2W` or `1D12h`, into milliseconds. */
export function parseDuration(text: string): number | undefined {
  if (!/^([1-9]\d{0,5}[smhDWMY]){1,7}$/.test(text.trim())) return undefined
  const parts = [...text.matchAll(/(\d+)(\w)/g)]
  return parts.reduce((sum, [, amount, unit = '']) => sum + Number(amount) * (UNITS.get(unit) ?? 0), 0)
}

/** Parses a duration in rdiff-backup's notation, or a bare number of seconds, into milliseconds. */
export function parseSecondsOrDuration(text: string): number | undefined {
  return parseDuration(/^\d+$/.test(text.trim()) ? `${text.trim()}s` : text)
}

/** Formats a duration in rdiff-backup's notation, from days down to seconds. */
export function formatDuration(ms: number): string {
  let left = ms
  const parts = [...UNITS].slice(3).map(([unit, size]) => {
    const amount = Math.floor(left / size)
    left -= amount * size
    return amount > 0 ? `${amount}${unit}` : ''
  })
  return parts.join('') || '0s'
}
