import { readFile } from 'node:fs/promises'
import { EXPIRY_NOTICE_MS } from '#pki/bundle/warnings'
import { fingerprintOf, readCertificates } from '#pki/trust'
import { type Loop, startLoop } from '#runtime/async/loop'
import type { Measure } from '#runtime/http/metrics'
import type { Logger } from '#runtime/log'
import { writeAtomically } from '#runtime/system/files'
import { runOrFail } from '#runtime/system/programs'
import { HOUR, MINUTE, SECOND } from '#runtime/time'
import type { KedifaStatus } from '#types/kedifa'
import type { Bundles } from './bundles.ts'
import type { Listing } from './reservations.ts'
import { siteOf, statusOf } from './uploads.ts'

const LOOK_MS = SECOND / 4
/** Each report has a profile run. */
const MIN_GAP_MS = SECOND
/** Under a stream of uploads, writing the file takes no more than this share of the time. */
const BUSY_SHARE = 0.05

export interface Sources {
  bundles: Bundles
  listing: Listing
  caFile: string
}

export interface StatusOptions {
  statusFile: string
  /** A program to run once the file has changed. */
  onStatus?: string
}

export function certificateMeasures({ bundles, listing }: Sources): Measure[] {
  async function expiries(): Promise<Record<string, number>> {
    const listed = listing()
    return Object.fromEntries(
      (await bundles.facts()).map(({ id, expiresAt }) => [siteOf(id, listed), expiresAt / SECOND]),
    )
  }
  async function counts(): Promise<Record<string, number>> {
    const left = (await bundles.facts()).map(({ expiresAt }) => expiresAt - Date.now())
    const expired = left.filter((ms) => ms <= 0).length
    const valid = left.filter((ms) => ms > EXPIRY_NOTICE_MS).length
    return { valid, expiring: left.length - valid - expired, expired }
  }
  return [
    { name: 'slapstack_certificate_expiry_timestamp_seconds', help: 'When each ends.', label: 'site', read: expiries },
    { name: 'slapstack_certificates', help: 'The certificates in service.', read: counts },
  ]
}

async function readStatus({ bundles, listing }: Sources, authorities: string): Promise<KedifaStatus> {
  const now = Date.now()
  const listed = listing()
  const entries = (await bundles.facts()).map((facts) => [siteOf(facts.id, listed), statusOf(facts, listed, now)])
  return {
    caFingerprints: readCertificates(authorities, 'The CA file').map(fingerprintOf),
    caCertificates: authorities,
    certificates: Object.fromEntries(entries),
  }
}

/** Keeps the dates and warnings of all certificates in a file, for a profile to publish. It holds no secret. */
export function keepStatusFile(sources: Sources, { statusFile, onStatus }: StatusOptions, log: Logger): Loop {
  let last: { inputs: unknown[]; text: string } | undefined
  return startLoop({ task: 'report the status of the certificates', log, maxRetryMs: 5 * SECOND }, async (signal) => {
    const authorities = await readFile(sources.caFile, 'utf8')
    const inputs = [authorities, sources.listing(), await sources.bundles.version(), Math.floor(Date.now() / HOUR)]
    if (inputs.every((input, index) => input === last?.inputs[index])) return LOOK_MS

    const start = performance.now()
    const text = JSON.stringify(await readStatus(sources, authorities))
    const cost = performance.now() - start
    const hasChanged = text !== last?.text
    if (hasChanged) {
      await writeAtomically(statusFile, text)
      if (onStatus) await runOrFail(onStatus, [onStatus], { timeoutMs: MINUTE, signal })
    }
    last = { inputs, text }
    return Math.max(hasChanged ? MIN_GAP_MS : LOOK_MS, cost / BUSY_SHARE)
  })
}
