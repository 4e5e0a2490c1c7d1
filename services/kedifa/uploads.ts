import { type BundleUpload, readBundle } from '#pki/bundle/bundle'
import { adviceOn } from '#pki/bundle/warnings'
import { KeyedMutex } from '#runtime/async/keyed-mutex'
import { UserError } from '#runtime/errors'
import type { Logger } from '#runtime/log'
import { sha256 } from '#runtime/secrets'
import type { CertificateStatus } from '#types/kedifa'
import type { Bundles, Facts } from './bundles.ts'
import type { Listing } from './reservations.ts'

const MAX_WAITING = 50

export interface Receipt extends CertificateStatus {
  number: number
}

/** What the log, the metrics and the status call an id. */
export function siteOf(id: string, listing: ReturnType<Listing>): string {
  return listing.get(id)?.site ?? `id-${sha256(id).slice(0, 12)}`
}

export function statusOf(facts: Facts, listing: ReturnType<Listing>, now: number): CertificateStatus {
  const warnings = adviceOn(facts, listing.get(facts.id)?.names ?? [], now)
  return { expiresAt: new Date(facts.expiresAt).toISOString(), warnings }
}

/** Reads and stores uploads. Those of one id take turns, so that a site with slow files delays only itself. */
export class Uploads {
  private readonly queues = new KeyedMutex()

  constructor(
    private readonly bundles: Bundles,
    private readonly listing: Listing,
    private readonly log: Logger,
  ) {}

  async accept(id: string, upload: BundleUpload): Promise<Receipt> {
    if (this.queues.lengthOf(id) >= MAX_WAITING) {
      const message = `${MAX_WAITING} uploads to this id are under way. Nothing was stored.`
      throw new UserError({ code: 'TOO_MANY_UPLOADS', status: 429, message, remedy: 'Send one at a time.' })
    }
    return this.queues.run(id, () => this.store(id, upload))
  }

  private async store(id: string, upload: BundleUpload): Promise<Receipt> {
    const now = Date.now()
    const listing = this.listing()
    const bundle = await readBundle(upload, now)
    const number = await this.bundles.store(id, bundle, now)
    this.log.info(`Stored upload ${number} of ${siteOf(id, listing)}`)
    return { number, ...statusOf({ id, ...bundle }, listing, now) }
  }
}
