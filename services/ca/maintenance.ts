import { ensureCertificate } from '#pki/credential'
import { readRequest } from '#pki/requests'
import { issueCertificate } from '#pki/x509/certificates'
import { singleFlight } from '#runtime/async/loop'
import type { Storage } from '#runtime/storage/storage'
import { isClockSettled } from '#runtime/system/clock'
import { writeAtomically } from '#runtime/system/files'
import { DAY, MINUTE } from '#runtime/time'
import { CA_NAME } from '#types/names'
import type { Authority } from './authority.ts'
import type { Database, Tables } from './database.ts'
import { serverFiles, serviceCaFile, userCaFile } from './files.ts'
import { CERTIFICATE_LIFETIME_MS } from './schedule.ts'

/** How long a request waits for a user, and how long an expired certificate stays on record. */
const KEPT_MS = 31 * DAY

export interface Estate {
  dir: string
  trustFile: string | undefined
  storage: Storage<Tables>
  services: Authority
  users: Authority
}

export async function writeCaFiles({ dir, trustFile, services, users }: Estate, now: number): Promise<void> {
  const [ofServices, ofUsers] = await Promise.all([services.bundle(now), users.bundle(now)])
  await writeAtomically(serviceCaFile(dir), ofServices, { mode: 0o644 })
  if (trustFile) await writeAtomically(trustFile, ofServices, { mode: 0o644 })
  await writeAtomically(userCaFile(dir), ofUsers, { mode: 0o644 })
  await writeAtomically(serverFiles(dir).caFile, ofServices + ofUsers)
}

async function certifyServer({ dir, services }: Estate, hosts: string[], now: number): Promise<void> {
  await ensureCertificate({ ...serverFiles(dir), holder: { name: CA_NAME, hosts } }, async (request) => {
    const validity = { now, lifetimeMs: CERTIFICATE_LIFETIME_MS }
    return (await issueCertificate(await services.signer(now), await readRequest(request), validity)).pem
  })
}

async function sweep(db: Database, now: number): Promise<void> {
  const longAgo = now - KEPT_MS
  await db.deleteFrom('requests').where('serial', 'is', null).where('created_at', '<', longAgo).execute()
  await db.deleteFrom('certificates').where('expires_at', '<', longAgo).execute()
}

/**
 * Returns what renews the CA's own certificates and files. It goes by the calendar and is called before each
 * handshake, since timers stand still while a machine sleeps.
 */
export function upkeepOf(estate: Estate, hosts: string[]): () => Promise<void> {
  let doneAt = 0
  return singleFlight(async () => {
    const now = Date.now()
    if (Math.abs(now - doneAt) < MINUTE) return
    await writeCaFiles(estate, now)
    await certifyServer(estate, hosts, now)
    if (isClockSettled()) await sweep(estate.storage.db, now)
    doneAt = now
  })
}
