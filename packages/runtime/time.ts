export const SECOND = 1000
export const MINUTE = 60 * SECOND
export const HOUR = 60 * MINUTE
export const DAY = 24 * HOUR

/** Returns early, without an error, when the signal aborts. */
export function sleep(ms: number, signal?: AbortSignal): Promise<void> {
  if (signal?.aborted) return Promise.resolve()
  return new Promise((resolve) => {
    function end(): void {
      clearTimeout(timer)
      signal?.removeEventListener('abort', end)
      resolve()
    }
    const timer = setTimeout(end, ms)
    signal?.addEventListener('abort', end)
  })
}

/** Returns the pause after the given number of failures in a row. The pause doubles each time, up to a cap. */
export function backoff(failures: number, firstMs: number, capMs: number): number {
  return Math.min(capMs, firstMs * 2 ** (failures - 1))
}

export function isoTime(ms: number): string {
  return new Date(ms).toISOString()
}

/** Formats a moment for people, such as "2030-01-31 08:00 UTC". */
export function formatDate(ms: number): string {
  return `${new Date(ms).toISOString().slice(0, 16).replace('T', ' ')} UTC`
}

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
