import { ensureCertificate } from '#pki/credential'
import { readRequest } from '#pki/requests'
import { issueCertificate } from '#pki/x509/certificates'
import { singleFlight } from '#runtime/async/single-flight'
import type { Storage } from '#runtime/storage/storage'
import { writeAtomically } from '#runtime/system/atomic-write'
import { isClockSettled } from '#runtime/system/clock'
import { DAY, MINUTE } from '#runtime/time'
import { CA_NAME } from '#types/names'
import type { Authority } from './authority.ts'
import type { CaDatabase, CaTables } from './database.ts'
import { serverFiles, serviceCaFile, userCaFile } from './files.ts'
import { CERTIFICATE_LIFETIME_MS } from './schedule.ts'

/** A request waits this long for a user, and an expired certificate stays on record for as long. */
const KEPT_MS = 31 * DAY

/** A CA's folder, its database and the authorities of its two realms. */
export interface CaState {
  dir: string
  trustFile: string | undefined
  storage: Storage<CaTables>
  services: Authority
  users: Authority
}

export async function writeCaFiles({ dir, trustFile, services, users }: CaState, now: number): Promise<void> {
  const [ofServices, ofUsers] = await Promise.all([services.trustBundle(now), users.trustBundle(now)])
  await writeAtomically(serviceCaFile(dir), ofServices, { mode: 0o644 })
  if (trustFile) await writeAtomically(trustFile, ofServices, { mode: 0o644 })
  await writeAtomically(userCaFile(dir), ofUsers, { mode: 0o644 })
  await writeAtomically(serverFiles(dir).caFile, ofServices + ofUsers)
}

async function certifyServer({ dir, services }: CaState, hosts: string[], now: number): Promise<void> {
  await ensureCertificate({ ...serverFiles(dir), subject: { name: CA_NAME, hosts } }, async (request) => {
    const validity = { now, lifetimeMs: CERTIFICATE_LIFETIME_MS }
    return (await issueCertificate(await services.signer(now), await readRequest(request), validity)).pem
  })
}

async function deleteOldRecords(db: CaDatabase, now: number): Promise<void> {
  const longAgo = now - KEPT_MS
  await db.deleteFrom('requests').where('serial', 'is', null).where('created_at', '<', longAgo).execute()
  await db.deleteFrom('certificates').where('expires_at', '<', longAgo).execute()
}

/**
 * Returns a function that renews the CA's own certificates and files. The function goes by the calendar and is
 * called before each handshake, because timers stand still while a machine sleeps.
 */
export function createMaintenance(state: CaState, hosts: string[]): () => Promise<void> {
  let doneAt = 0
  return singleFlight(async () => {
    const now = Date.now()
    if (Math.abs(now - doneAt) < MINUTE) return
    await writeCaFiles(state, now)
    await certifyServer(state, hosts, now)
    if (isClockSettled()) await deleteOldRecords(state.storage.db, now)
    doneAt = now
  })
}
