import { UserError } from '#runtime/errors'
import { parseSecondsOrDuration } from '#runtime/formats/durations'
import { DAY, HOUR, MINUTE, SECOND } from '#runtime/time'
import type { ReplicaDeclaration } from '#types/failover'

export interface FailoverPolicy {
  isAutomatic: boolean
  leaseMs: number
  maxAgeMs: number
  /** How long a standby's or a PBS's computer may be down before that member is replaced. */
  replaceAfterMs: number
  /** Whether the export feeds the standbys itself. It then waits for them, so a lost one is replaced at once. */
  isDirect: boolean
}

export const DEFAULT_POLICY: FailoverPolicy = {
  isAutomatic: false,
  leaseMs: 10 * SECOND,
  maxAgeMs: 2 * HOUR,
  replaceAfterMs: 5 * MINUTE,
  isDirect: false,
}

function badSetting(key: string, text: string, remedy: string): UserError {
  return new UserError({ code: 'BAD_PARAMETER', message: `${key} ${JSON.stringify(text)} is unusable.`, remedy })
}

function readDuration(key: string, text: string | undefined, usual: number, [least, most]: [number, number]): number {
  if (!text) return usual
  const ms = parseSecondsOrDuration(text)
  if (ms !== undefined && ms >= least && ms <= most) return ms
  throw badSetting(key, text, `Give seconds, or a time such as 30s, 5m or 2h, of at least ${least / SECOND} s.`)
}

export function readFailoverPolicy(replica: ReplicaDeclaration): FailoverPolicy {
  const mode = replica.failover?.trim().toLowerCase() || 'manual'
  if (mode !== 'manual' && mode !== 'automatic') throw badSetting('failover', mode, 'Give manual or automatic.')
  const isDirect = replica.feed === 'direct'
  const read = (
    key: Extract<keyof ReplicaDeclaration, `failover-${string}`>,
    usual: number,
    range: [number, number],
  ): number => readDuration(key, replica[key], usual, range)
  return {
    isAutomatic: mode === 'automatic',
    leaseMs: read('failover-lease', DEFAULT_POLICY.leaseMs, [3 * SECOND, HOUR]),
    maxAgeMs: read('failover-max-backup-age', DEFAULT_POLICY.maxAgeMs, [SECOND, Number.MAX_SAFE_INTEGER]),
    replaceAfterMs: isDirect ? 0 : read('failover-replace-after', DEFAULT_POLICY.replaceAfterMs, [0, 3650 * DAY]),
    isDirect,
  }
}
