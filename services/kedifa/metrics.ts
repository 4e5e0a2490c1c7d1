import type { GaugeSpec } from '#runtime/http/metrics'
import { SECOND } from '#runtime/time'
import { EXPIRY_NOTICE_MS } from '#types/overview'
import type { StatusSources } from './status.ts'
import { siteLabelOf } from './uploads.ts'

export function certificateGauges({ bundles, reservations }: StatusSources): GaugeSpec[] {
  async function expiries(): Promise<Record<string, number>> {
    const listed = reservations()
    return Object.fromEntries(
      (await bundles.metadata()).map(({ id, expiresAt }) => [siteLabelOf(id, listed), expiresAt / SECOND]),
    )
  }
  async function counts(): Promise<Record<string, number>> {
    const left = (await bundles.metadata()).map(({ expiresAt }) => expiresAt - Date.now())
    const expired = left.filter((ms) => ms <= 0).length
    const valid = left.filter((ms) => ms > EXPIRY_NOTICE_MS).length
    return { valid, expiring: left.length - valid - expired, expired }
  }
  return [
    { name: 'slapstack_certificate_expiry_timestamp_seconds', help: 'When each ends.', label: 'site', read: expiries },
    { name: 'slapstack_certificates', help: 'The certificates in service.', read: counts },
  ]
}
