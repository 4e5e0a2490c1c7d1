import { createPrivateKey, createPublicKey, generateKeyPair, webcrypto } from 'node:crypto'
import { promisify } from 'node:util'

/** RSA is for CAs, because caucase's signed envelopes need it. Everything else is ECDSA, which is quick to make. */
export type KeyType = 'rsa' | 'ec'

const RSA = { name: 'RSASSA-PKCS1-v1_5', hash: 'SHA-256' }
const ECDSA = { name: 'ECDSA', namedCurve: 'P-256', hash: 'SHA-256' }

export interface Signer {
  keys: webcrypto.CryptoKeyPair
  signingAlgorithm: typeof RSA | typeof ECDSA
}

export async function generateKey(type: KeyType = 'ec'): Promise<string> {
  const generate = promisify(generateKeyPair)
  const { privateKey } =
    type === 'rsa' ? await generate('rsa', { modulusLength: 2048 }) : await generate('ec', { namedCurve: 'P-256' })
  return privateKey.export({ type: 'pkcs8', format: 'pem' }).toString()
}

export async function loadSigner(keyPem: string): Promise<Signer> {
  const key = createPrivateKey(keyPem)
  const signingAlgorithm = key.asymmetricKeyType === 'rsa' ? RSA : ECDSA
  const privateDer = key.export({ type: 'pkcs8', format: 'der' })
  const publicDer = createPublicKey(key).export({ type: 'spki', format: 'der' })
  const keys = {
    privateKey: await webcrypto.subtle.importKey('pkcs8', privateDer, signingAlgorithm, false, ['sign']),
    publicKey: await webcrypto.subtle.importKey('spki', publicDer, signingAlgorithm, true, ['verify']),
  }
  return { keys, signingAlgorithm }
}
