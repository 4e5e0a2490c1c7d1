import { createPublicKey, generateKeyPair, type KeyObject, type X509Certificate } from 'node:crypto'
import { promisify } from 'node:util'
import { sha256 } from '#runtime/secrets'

/** RSA is for keys that the stock caucase must use or verify. All other keys are ECDSA, which is quick to generate. */
export type KeyType = 'rsa' | 'ec'

const MIN_RSA_BITS = 2048
const MAX_RSA_BITS = 8192

export const RSA_ENCRYPTION = '1.2.840.113549.1.1.1'

/** Maps OpenSSL's name of each accepted curve to NIST's name. */
export const CURVES = new Map([
  ['prime256v1', 'P-256'],
  ['secp384r1', 'P-384'],
  ['secp521r1', 'P-521'],
])

/** The accepted signature algorithms, by object identifier. */
export const SIGNATURE_ALGORITHMS = new Map([
  ['1.2.840.113549.1.1.11', { keyType: 'rsa', digest: 'sha256' }],
  ['1.2.840.113549.1.1.12', { keyType: 'rsa', digest: 'sha384' }],
  ['1.2.840.113549.1.1.13', { keyType: 'rsa', digest: 'sha512' }],
  ['1.2.840.10045.4.3.2', { keyType: 'ec', digest: 'sha256' }],
  ['1.2.840.10045.4.3.3', { keyType: 'ec', digest: 'sha384' }],
  ['1.2.840.10045.4.3.4', { keyType: 'ec', digest: 'sha512' }],
  ['1.3.101.112', { keyType: 'ed25519', digest: null }],
])

export const USABLE_KEYS = `Use RSA of ${MIN_RSA_BITS} to ${MAX_RSA_BITS} bits, ECDSA on P-256, P-384 or P-521, or Ed25519.`

export async function generateKey(type: KeyType = 'ec'): Promise<string> {
  const generate = promisify(generateKeyPair)
  const { privateKey } =
    type === 'rsa'
      ? await generate('rsa', { modulusLength: MIN_RSA_BITS })
      : await generate('ec', { namedCurve: 'P-256' })
  return privateKeyPem(privateKey)
}

export function privateKeyPem(key: KeyObject): string {
  return key.export({ type: 'pkcs8', format: 'pem' }).toString()
}

/** Describes a key that is unfit for TLS, in words that can follow "it is". Returns undefined for a usable key. */
export function describeUnusableKey(key: KeyObject): string | undefined {
  const type = key.asymmetricKeyType
  const { modulusLength: bits = 0, namedCurve: curve = 'with no name' } = key.asymmetricKeyDetails ?? {}
  if (type === 'rsa') return bits >= MIN_RSA_BITS && bits <= MAX_RSA_BITS ? undefined : `an RSA key of ${bits} bits`
  if (type === 'ec') return CURVES.has(curve) ? undefined : `a key on the curve ${curve}`
  return type === 'ed25519' ? undefined : `a key of the type ${type}`
}

/** Returns the SubjectPublicKeyInfo of a public or a private key, in DER. */
export function publicKeyInfo(key: KeyObject): Buffer {
  return (key.type === 'public' ? key : createPublicKey(key)).export({ type: 'spki', format: 'der' })
}

/** Returns the hash that identifies a key in records and lists. */
export function keyHash(keyInfo: Buffer): string {
  return sha256(keyInfo)
}

/** Returns the `keyHash` of a certificate's key. */
export function certificateKey(certificate: X509Certificate): string {
  return keyHash(publicKeyInfo(certificate.publicKey))
}
