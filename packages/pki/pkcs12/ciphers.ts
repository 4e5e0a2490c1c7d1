import { createDecipheriv, pbkdf2Sync } from 'node:crypto'
import forge from 'node-forge'
import { type Asn1Node, contentOf, elementsOf, oidOf, positiveIntegerOf } from './asn1.ts'

const PBES2 = '1.2.840.113549.1.5.13'
const PBKDF2 = '1.2.840.113549.1.5.12'
/** These are 3DES and 40-bit RC2, each with the key derivation of PKCS#12. */
const LEGACY_SCHEMES = ['1.2.840.113549.1.12.1.3', '1.2.840.113549.1.12.1.6']
const PBES2_CIPHERS = new Map([
  ['2.16.840.1.101.3.4.1.2', { name: 'aes-128-cbc', keyLength: 16 }],
  ['2.16.840.1.101.3.4.1.22', { name: 'aes-192-cbc', keyLength: 24 }],
  ['2.16.840.1.101.3.4.1.42', { name: 'aes-256-cbc', keyLength: 32 }],
])
const PBKDF2_DIGESTS = new Map([
  ['1.2.840.113549.2.7', 'sha1'],
  ['1.2.840.113549.2.9', 'sha256'],
  ['1.2.840.113549.2.10', 'sha384'],
  ['1.2.840.113549.2.11', 'sha512'],
])
const MAC_DIGESTS = new Map<string, () => forge.md.MessageDigest>([
  ['1.3.14.3.2.26', () => forge.md.sha1.create()],
  ['2.16.840.1.101.3.4.2.1', () => forge.md.sha256.create()],
  ['2.16.840.1.101.3.4.2.2', () => forge.md.sha384.create()],
  ['2.16.840.1.101.3.4.2.3', () => forge.md.sha512.create()],
])
/** The key derivation of PKCS#12 makes a MAC key when it is given this id. */
const MAC_KEY_ID = 3

/** The library's types leave this function out. */
const { pbe } = forge.pki as unknown as {
  pbe: { getCipher(oid: string, parameters: Asn1Node | undefined, password: string | null): forge.cipher.BlockCipher }
}

export class UnknownAlgorithmError extends Error {}

/** PKCS#12 derives keys from a password in two ways, and they encode it differently. */
export interface EncodedPassword {
  /** PBKDF2 takes this text as UTF-8. */
  text: string
  /** The legacy derivation takes this text as UTF-16 with a final zero. Null stands for no bytes at all. */
  legacy: string | null
}

/** A step that needs the password. Its cost is known before it runs. */
export interface PasswordStep<Result> {
  iterations: number
  run(password: EncodedPassword): Result
}

function lookUp<T>(algorithms: Map<string, T>, id: Asn1Node | undefined): T {
  const algorithm = algorithms.get(oidOf(id))
  if (algorithm === undefined) throw new UnknownAlgorithmError()
  return algorithm
}

/** node:crypto does PBES2, because NSS and GnuTLS ask for 600,000 iterations, which take node-forge many seconds. */
function pbes2Decryption(parameters: Asn1Node | undefined, encrypted: string): PasswordStep<string> {
  const [derivation, encryption] = elementsOf(parameters)
  const [derivationId, derivationParameters] = elementsOf(derivation)
  if (oidOf(derivationId) !== PBKDF2) throw new UnknownAlgorithmError()
  const [salt, count, ...optional] = elementsOf(derivationParameters)
  const hmac = optional.find(({ type }) => type === forge.asn1.Type.SEQUENCE)
  const digest = hmac ? lookUp(PBKDF2_DIGESTS, elementsOf(hmac)[0]) : 'sha1'
  const [cipherId, iv] = elementsOf(encryption)
  const { name, keyLength } = lookUp(PBES2_CIPHERS, cipherId)
  const iterations = positiveIntegerOf(count)
  return {
    iterations,
    run({ text }) {
      const key = pbkdf2Sync(text, Buffer.from(contentOf(salt), 'latin1'), iterations, keyLength, digest)
      const decipher = createDecipheriv(name, key, Buffer.from(contentOf(iv), 'latin1'))
      return decipher.update(encrypted, 'latin1', 'latin1') + decipher.final('latin1')
    },
  }
}

/** `algorithm` is an AlgorithmIdentifier. The step throws for most wrong passwords, and returns noise for the rest. */
export function decryptionStep(algorithm: Asn1Node | undefined, encrypted: string): PasswordStep<string> {
  const [id, parameters] = elementsOf(algorithm)
  const scheme = oidOf(id)
  if (scheme === PBES2) return pbes2Decryption(parameters, encrypted)
  if (!LEGACY_SCHEMES.includes(scheme)) throw new UnknownAlgorithmError()
  return {
    iterations: positiveIntegerOf(elementsOf(parameters)[1]),
    run({ legacy }) {
      const cipher = pbe.getCipher(scheme, parameters, legacy)
      cipher.update(forge.util.createBuffer(encrypted))
      if (!cipher.finish()) throw new Error('The padding is wrong.')
      return cipher.output.getBytes()
    },
  }
}

/** The step returns whether the MAC of `content` is right. */
export function macStep(macData: Asn1Node, content: string): PasswordStep<boolean> {
  const [digestInfo, salt, count] = elementsOf(macData)
  const [algorithm, expected] = elementsOf(digestInfo)
  const createDigest = lookUp(MAC_DIGESTS, elementsOf(algorithm)[0])
  const iterations = count ? positiveIntegerOf(count) : 1
  return {
    iterations,
    run({ legacy }) {
      const digest = createDigest()
      const saltBytes = forge.util.createBuffer(contentOf(salt))
      const key = forge.pkcs12.generateKey(legacy, saltBytes, MAC_KEY_ID, iterations, digest.digestLength, digest)
      const hmac = forge.hmac.create()
      hmac.start(digest, key)
      hmac.update(content)
      return hmac.digest().getBytes() === contentOf(expected)
    },
  }
}
