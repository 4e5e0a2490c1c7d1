import { readBundle } from '#pki/bundle/bundle'
import type { BundleUpload } from '#pki/bundle/types'
import { siteWarnings } from '#pki/bundle/warnings'
import { KeyedMutex } from '#runtime/async/keyed-mutex'
import { UserError } from '#runtime/errors'
import type { Logger } from '#runtime/log'
import { sha256 } from '#runtime/secrets'
import type { CertificateStatus } from '#types/kedifa'
import type { BundleMetadata, BundleStore } from './bundles.ts'
import type { ReadReservations, ReservationMap } from './reservations.ts'

const MAX_WAITING = 50

export interface UploadReceipt extends CertificateStatus {
  number: number
}

/** Returns the name of an id in the log, the metrics and the status. The id itself is a secret. */
export function siteLabelOf(id: string, reservations: ReservationMap): string {
  return reservations.get(id)?.site ?? `id-${sha256(id).slice(0, 12)}`
}

export function certificateStatusOf(
  metadata: BundleMetadata,
  reservations: ReservationMap,
  now: number,
): CertificateStatus {
  const warnings = siteWarnings(metadata, reservations.get(metadata.id)?.names ?? [], now)
  return { expiresAt: new Date(metadata.expiresAt).toISOString(), warnings }
}

/** Reads and stores uploads. The uploads to one id take turns, so that a site with slow files delays only itself. */
export class UploadProcessor {
  private readonly queues = new KeyedMutex()

  constructor(
    private readonly bundles: BundleStore,
    private readonly reservations: ReadReservations,
    private readonly log: Logger,
  ) {}

  async accept(id: string, upload: BundleUpload): Promise<UploadReceipt> {
    if (this.queues.queueLength(id) >= MAX_WAITING) {
      const message = `${MAX_WAITING} uploads to this id are under way. Nothing was stored.`
      throw new UserError({ code: 'TOO_MANY_UPLOADS', status: 429, message, remedy: 'Send one at a time.' })
    }
    return this.queues.run(id, () => this.store(id, upload))
  }

  private async store(id: string, upload: BundleUpload): Promise<UploadReceipt> {
    const now = Date.now()
    const reservations = this.reservations()
    const bundle = await readBundle(upload, now)
    const number = await this.bundles.store(id, bundle, now)
    this.log.info(`Stored upload ${number} of ${siteLabelOf(id, reservations)}`)
    return { number, ...certificateStatusOf({ id, ...bundle }, reservations, now) }
  }
}
