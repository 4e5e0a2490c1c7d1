import { createPublicKey, type KeyObject, subtle, type webcrypto } from 'node:crypto'
import { CURVES } from '../keys.ts'

/** The library lets an Ed25519 key ignore the hash. */
export const SIGNING_HASH = 'SHA-256'

function algorithmOf(key: KeyObject): webcrypto.RsaHashedImportParams | webcrypto.EcKeyImportParams | string {
  const namedCurve = CURVES.get(key.asymmetricKeyDetails?.namedCurve ?? '')
  if (namedCurve) return { name: 'ECDSA', namedCurve }
  if (key.asymmetricKeyType === 'rsa') return { name: 'RSASSA-PKCS1-v1_5', hash: SIGNING_HASH }
  if (key.asymmetricKeyType === 'ed25519') return 'Ed25519'
  throw new Error(`A key of the type ${key.asymmetricKeyType} cannot sign.`)
}

/** The library signs through WebCrypto, which has a key type of its own. */
export function webSigningKey(key: KeyObject): Promise<webcrypto.CryptoKey> {
  return subtle.importKey('jwk', key.export({ format: 'jwk' }), algorithmOf(key), false, ['sign'])
}

export async function webKeyPair(key: KeyObject): Promise<webcrypto.CryptoKeyPair> {
  const privateKey = await webSigningKey(key)
  const jwk = createPublicKey(key).export({ format: 'jwk' })
  return { privateKey, publicKey: await subtle.importKey('jwk', jwk, algorithmOf(key), true, ['verify']) }
}
