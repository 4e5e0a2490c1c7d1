import {
  createHash,
  createPublicKey,
  generateKeyPair,
  type KeyObject,
  sign,
  verify,
  type X509Certificate,
} from 'node:crypto'
import { promisify } from 'node:util'
import { sha256 } from '#runtime/secrets'
import { children, type Element, encode, expect, oid, readWhole, sequence, TAG } from './der.ts'

/** RSA is for keys that the stock caucase must use or verify. The others are ECDSA, which is quick to make. */
export type KeyType = 'rsa' | 'ec'

const MIN_RSA_BITS = 2048
const MAX_RSA_BITS = 8192
const CURVES = ['prime256v1', 'secp384r1', 'secp521r1']

const rsaAlgorithm = (arc: number): Buffer => sequence(oid(`1.2.840.113549.1.1.${arc}`), encode(TAG.null))
const ecdsaAlgorithm = (arc: number): Buffer => sequence(oid(`1.2.840.10045.4.3.${arc}`))

/** The first of each type is the one that we sign with. */
const SIGNATURES = [
  { type: 'rsa', digest: 'sha256', algorithm: rsaAlgorithm(11) },
  { type: 'rsa', digest: 'sha384', algorithm: rsaAlgorithm(12) },
  { type: 'rsa', digest: 'sha512', algorithm: rsaAlgorithm(13) },
  { type: 'ec', digest: 'sha256', algorithm: ecdsaAlgorithm(2) },
  { type: 'ec', digest: 'sha384', algorithm: ecdsaAlgorithm(3) },
  { type: 'ec', digest: 'sha512', algorithm: ecdsaAlgorithm(4) },
  { type: 'ed25519', digest: null, algorithm: sequence(oid('1.3.101.112')) },
]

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

/** What makes a key unfit for TLS, to follow "it is". Undefined if nothing does. */
export function unfitness({ asymmetricKeyType: type, asymmetricKeyDetails: details }: KeyObject): string | undefined {
  const { modulusLength: bits = 0, namedCurve: curve = 'with no name' } = details ?? {}
  if (type === 'rsa') return bits >= MIN_RSA_BITS && bits <= MAX_RSA_BITS ? undefined : `an RSA key of ${bits} bits`
  if (type === 'ec') return CURVES.includes(curve) ? undefined : `a key on the curve ${curve}`
  return type === 'ed25519' ? undefined : `a key of the type ${type}`
}

/** The SubjectPublicKeyInfo of a public or a private key. */
export function publicKeyInfo(key: KeyObject): Buffer {
  return (key.type === 'public' ? key : createPublicKey(key)).export({ type: 'spki', format: 'der' })
}

/** What a key goes by in records and lists. */
export function keyHash(info: Buffer): string {
  return sha256(info)
}

export function certificateKey(certificate: X509Certificate): string {
  return keyHash(publicKeyInfo(certificate.publicKey))
}

/** RFC 5280's key identifier. */
export function keyIdentifier(info: Buffer): Buffer {
  const [, bits] = children(readWhole(info))
  return createHash('sha1').update(expect(bits, TAG.bits).content.subarray(1)).digest()
}

/** Makes a certificate, a request or a CRL: what `body` returns, the algorithm, and the signature. */
export async function signStructure(key: KeyObject, body: (algorithm: Buffer) => Buffer): Promise<Buffer> {
  const scheme = SIGNATURES.find(({ type }) => type === key.asymmetricKeyType)
  if (!scheme) throw new Error(`A key of the type ${key.asymmetricKeyType} cannot sign.`)
  const signed = body(scheme.algorithm)
  const signature = await promisify(sign)(scheme.digest, signed, key)
  return sequence(signed, scheme.algorithm, encode(TAG.bits, Buffer.of(0), signature))
}

/** RSA-PSS has parameters, and is known by its identifier alone. */
export function isModernSignature(algorithm: Element | undefined): boolean {
  const [id] = children(algorithm)
  const known = [
    oid('1.2.840.113549.1.1.10'),
    ...SIGNATURES.map((scheme) => children(readWhole(scheme.algorithm))[0]?.bytes),
  ]
  return known.some((bytes) => bytes && id?.bytes.equals(bytes))
}

/** `parts` are the three of a signed structure. */
export function isSignedBy(parts: readonly Element[], key: KeyObject): boolean {
  const [signed, algorithm, signature] = parts
  const scheme = SIGNATURES.find((known) => algorithm?.bytes.equals(known.algorithm))
  const bits = expect(signature, TAG.bits).content
  if (parts.length !== 3 || !signed || !scheme || scheme.type !== key.asymmetricKeyType || bits[0] !== 0) return false
  return verify(scheme.digest, signed.bytes, key, bits.subarray(1))
}
