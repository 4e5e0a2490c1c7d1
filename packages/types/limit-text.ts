// The console and the command line read and write limits as people type them. Neither needs the schemas for that.
import { UserError } from '#runtime/errors'
import { formatSize, parseSize } from '#runtime/formats/units'
import type { LimitName, Limits } from './limits.ts'

export const LIMIT_NAMES = ['memory', 'cpus', 'disk', 'processes'] as const satisfies LimitName[]

const MEBI = 2 ** 20
const SYNTAX: Record<LimitName, { minimum: number; expected: string }> = {
  memory: { minimum: 16 * MEBI, expected: 'a size of at least 16M, such as 256M or 2G' },
  cpus: { minimum: 0.01, expected: 'a number of cores, such as 0.5 or 2' },
  disk: { minimum: MEBI, expected: 'a size of at least 1M, such as 500M or 10G' },
  processes: { minimum: 16, expected: 'a whole number of at least 16' },
}

function isSize(name: LimitName): boolean {
  return name === 'memory' || name === 'disk'
}

function parseAmount(name: LimitName, text: string): number | undefined {
  if (isSize(name)) return parseSize(text)
  const pattern = name === 'cpus' ? /^\d{0,4}\.?\d{1,3}$/ : /^\d{1,7}$/
  return pattern.test(text) ? Number(text) : undefined
}

/** Returns undefined for an empty text and for "none", which both remove a limit. */
export function parseLimit(name: LimitName, text: string): number | undefined {
  if (/^(none)?$/i.test(text.trim())) return undefined
  const { minimum, expected } = SYNTAX[name]
  const amount = parseAmount(name, text.trim())
  if (amount !== undefined && amount >= minimum) return amount
  throw new UserError({
    code: 'BAD_LIMIT',
    message: `${JSON.stringify(text.slice(0, 100))} is no limit on ${name}.`,
    remedy: `Give ${expected}, or "none".`,
  })
}

/** Returns `current` with the limits that `texts` sets or removes. */
export function withLimits(current: Limits, texts: Partial<Record<LimitName, string>>): Limits {
  const limits: Limits = {}
  for (const name of LIMIT_NAMES) {
    const text = texts[name]
    const amount = text === undefined ? current[name] : parseLimit(name, text)
    if (amount !== undefined) limits[name] = amount
  }
  return limits
}

export function formatAmount(name: LimitName, amount: number): string {
  return isSize(name) ? formatSize(amount) : String(Number(amount.toFixed(2)))
}

/** Returns text such as "12M of 256M", or "12M" where there is no limit. */
export function formatUse(name: LimitName, used: number | null, limits: Limits): string {
  const limit = limits[name]
  const text = used === null ? '-' : formatAmount(name, used)
  return limit === undefined ? text : `${text} of ${formatAmount(name, limit)}`
}

export function limitTexts(limits: Limits = {}): Record<string, string> {
  const entries = LIMIT_NAMES.flatMap((name) => {
    const amount = limits[name]
    return amount === undefined ? [] : [[name, formatAmount(name, amount)]]
  })
  return Object.fromEntries(entries)
}

/** Returns text such as "memory 256M, cpus 0.5". */
export function describeLimits(limits: Limits | undefined): string {
  const pairs = Object.entries(limitTexts(limits))
  return pairs.map((pair) => pair.join(' ')).join(', ')
}
