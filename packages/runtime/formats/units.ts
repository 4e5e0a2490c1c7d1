import { DAY, HOUR, MINUTE, SECOND } from '../time.ts'

const BYTE_UNITS = ['B', 'kB', 'MB', 'GB', 'TB', 'PB']

export function formatBytes(bytes: number): string {
  const power = Math.min(BYTE_UNITS.length - 1, Math.floor(Math.log10(Math.max(1, bytes)) / 3))
  const amount = bytes / 1000 ** power
  return `${power > 0 && amount < 10 ? amount.toFixed(1) : Math.round(amount)} ${BYTE_UNITS[power]}`
}

/** Formats a duration roughly, in a single unit. */
export function formatRoughDuration(ms: number): string {
  if (ms < SECOND) return `${Math.max(0, Math.round(ms))} ms`
  if (ms < 2 * MINUTE) return `${Math.floor(ms / SECOND)} s`
  if (ms < 2 * HOUR) return `${Math.floor(ms / MINUTE)} min`
  return ms < 2 * DAY ? `${Math.floor(ms / HOUR)} h` : `${Math.floor(ms / DAY)} days`
}

/** Formats a count with its noun, such as "1 site" or "10,000 sites". */
export function formatCount(count: number, noun: string): string {
  return `${count.toLocaleString('en')} ${noun}${count === 1 ? '' : 's'}`
}

const SIZE_UNITS = ['', 'K', 'M', 'G', 'T']

/** Reads a size such as 512M, 1.5g or 8 GiB. Every unit is a power of 1,024, however it is spelled. */
export function parseSize(text: string): number | undefined {
  const [, count, unit = ''] = /^(\d{1,15}(?:\.\d{1,6})?) ?([KMGT]?)(?:I?B)?$/.exec(text.toUpperCase()) ?? []
  const bytes = Math.round(Number(count) * 1024 ** SIZE_UNITS.indexOf(unit))
  return Number.isSafeInteger(bytes) ? bytes : undefined
}

/** Writes a size as `parseSize` reads it, with up to three digits after rounding. */
export function formatSize(bytes: number): string {
  const power = Math.min(SIZE_UNITS.length - 1, Math.floor(Math.log2(Math.max(1, bytes)) / 10))
  const amount = bytes / 1024 ** power
  return `${amount < 100 ? Number(amount.toPrecision(3)) : Math.round(amount)}${SIZE_UNITS[power]}`
}
