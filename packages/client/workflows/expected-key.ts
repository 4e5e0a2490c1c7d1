import { type Credential, ensureRequestFile } from '#pki/credential'
import { keepCertified } from '#pki/renewal'
import type { Loop } from '#runtime/async/loop'
import type { Logger } from '#runtime/log'
import type { Realm } from '#types/ca'
import type { CaClient } from '../apis/ca.ts'

export interface ExpectedKey extends Credential {
  realm: Realm
  /** The CA reads the certificate request from this file, which its --expect-service or --expect-user names. */
  requestFile: string
}

/**
 * Gets and renews a service's own certificate. The service writes its request to a file, and the CA signs only the keys
 * in the files that it was told to expect.
 */
export async function certifyExpectedKey(ca: CaClient, key: ExpectedKey, log: Logger): Promise<Loop> {
  const request = await ensureRequestFile(key, key.requestFile)
  return keepCertified(key, ca.signer(key.realm, key, request), log)
}
