import type { TextMap } from '#types/common'
import { encodeMap } from './maps.ts'
import type { InstanceRow } from './tables.ts'

/** The columns that hold what an instance publishes. */
export function publishedColumns(values: TextMap): Pick<InstanceRow, 'connection' | 'domain' | 'expires_at'> {
  const expiries = Object.entries(values)
    .filter(([key]) => key.endsWith('certificate-expires-at'))
    .map(([, date]) => Date.parse(date))
    .filter(Number.isFinite)
  return {
    connection: encodeMap(values),
    domain: values.domain?.slice(0, 255).toWellFormed() || null,
    expires_at: expiries.length > 0 ? Math.min(...expiries) : null,
  }
}
