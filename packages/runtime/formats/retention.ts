import { parseDuration } from './durations.ts'

export type Retention = { count: number } | { ageMs: number }

export const RETENTION_REMEDY = 'Give an age in s, m, h, D, W, M or Y, such as 2W, or a count, such as 3B.'

/** Reads rdiff-backup's notation: an age such as `2W` or `1D12h`, or a count such as `3B`. */
export function readRetention(given: string): Retention | undefined {
  const text = given.trim()
  if (/^[1-9]\d{0,5}B$/.test(text)) return { count: Number.parseInt(text, 10) }
  const ageMs = parseDuration(text)
  return ageMs ? { ageMs } : undefined
}
