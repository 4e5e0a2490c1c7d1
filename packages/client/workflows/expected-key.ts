import { type Credential, standingRequest } from '#pki/credential'
import { keepCertified } from '#pki/renewal'
import type { Loop } from '#runtime/async/loop'
import type { Logger } from '#runtime/log'
import type { Realm } from '#types/ca'
import type { CaClient } from '../apis/ca.ts'

export interface ExpectedKey extends Credential {
  realm: Realm
  /** Where the CA's --expect-service or --expect-user finds this key. */
  requestFile: string
}

/** How a service gets its own certificate: it shows its key in a file, and the CA signs only keys named to it. */
export async function certifyExpectedKey(ca: CaClient, key: ExpectedKey, log: Logger): Promise<Loop> {
  const request = await standingRequest(key, key.requestFile)
  return keepCertified(key, ca.signer(key.realm, key, request), log)
}
