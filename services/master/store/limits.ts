import { LIMIT_NAMES } from '#types/limit-text'
import type { Capacity, Limits } from '#types/limits'
import type { ComputerRow, Instance } from './tables.ts'

/** Equal limits give equal text. */
export function encodeLimits(limits: Limits): string | null {
  const text = JSON.stringify(limits, [...LIMIT_NAMES])
  return text === '{}' ? null : text
}

export function limitsOf({ limits }: Partial<Pick<Instance, 'limits'>>): Limits | undefined {
  return limits ? JSON.parse(limits) : undefined
}

/** Returns undefined for a stock node, and for an agent that is too old to enforce limits. */
export function capacityOf({ capacity }: Pick<ComputerRow, 'capacity'>): Capacity | undefined {
  return capacity ? JSON.parse(capacity) : undefined
}
