import { type Credential, newRequest } from '#pki/credential'
import { keepCertified } from '#pki/renewal'
import { writeAtomically } from '#runtime/files'
import type { Logger } from '#runtime/log'
import type { Loop } from '#runtime/loop'
import type { CaClient, Realm } from './ca.ts'

export interface ExpectedKey extends Credential {
  realm: Realm
  /** Where the CA's --expect-service or --expect-user finds this key. */
  requestFile: string
}

/** How a service gets its own certificate: it shows its key in a file, and the CA signs only keys named to it. */
export async function certifyExpectedKey(ca: CaClient, key: ExpectedKey, log: Logger): Promise<Loop> {
  const request = await newRequest(key)
  await writeAtomically(key.requestFile, request, { mode: 0o644 })
  // Retries repeat one request, so that a CA that does not expect it yet keeps one pending entry.
  let pending: string | undefined = request
  async function sign(fresh: string): Promise<string> {
    pending ??= fresh
    const certificate = await ca.obtain(key.realm, pending)
    pending = undefined
    return certificate
  }
  return keepCertified(key, sign, log)
}
