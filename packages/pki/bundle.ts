import { createPrivateKey, type KeyObject, X509Certificate } from 'node:crypto'
import { createSecureContext } from 'node:tls'
import { describeError, UserError } from '#runtime/errors'
import { blockBytes, type PemBlock, pemBlocks } from './pem.ts'

const MAX_BLOCKS = 32
const KEY_FORMATS = new Map<string, 'pkcs8' | 'pkcs1' | 'sec1'>([
  ['PRIVATE KEY', 'pkcs8'],
  ['RSA PRIVATE KEY', 'pkcs1'],
  ['EC PRIVATE KEY', 'sec1'],
])
const JOIN_FILES = 'Run "cat certificate.pem key.pem chain.pem > bundle.pem" and upload bundle.pem.'

/** The first words of each refusal are those of upstream's KeDiFa. */
function refusal(code: string, message: string, remedy: string): UserError {
  return new UserError({ code, status: 422, message: `${message} Nothing was stored.`, remedy })
}

/** PEM is ASCII, so only UTF-16 needs decoding. Each of several joined files can have an encoding of its own. */
function asciiText(bytes: Buffer): string {
  return bytes.toString('latin1').replaceAll('\0', '')
}

function readCertificates(blocks: PemBlock[]): X509Certificate[] {
  const found = blocks.filter(({ label }) => label === 'CERTIFICATE')
  if (found.length === 0) {
    const isRequest = blocks.some(({ label }) => label.endsWith('CERTIFICATE REQUEST'))
    const cause = isRequest ? 'this is a signing request, not a certificate' : 'the upload holds no PEM certificate'
    throw refusal('NO_CERTIFICATE', `Certificate incorrect: ${cause}.`, JOIN_FILES)
  }
  return found.map((block, index) => {
    try {
      const certificate = new X509Certificate(blockBytes(block))
      // Reading the key is what finds damage inside it.
      if (certificate.publicKey.type === 'public') return certificate
    } catch {
      // Refused below.
    }
    const message = `Certificate incorrect: certificate number ${index + 1} is damaged.`
    throw refusal('BAD_CERTIFICATE', message, 'Copy it again from its source.')
  })
}

function readKeys(blocks: PemBlock[]): KeyObject[] {
  if (blocks.some(({ label, body }) => label === 'ENCRYPTED PRIVATE KEY' || body.includes('4,ENCRYPTED'))) {
    throw refusal(
      'KEY_ENCRYPTED',
      'Key incorrect: the private key is protected by a passphrase.',
      'Run "openssl pkey -in key.pem -out plain.pem", put plain.pem in the bundle and upload it again.',
    )
  }
  const found = blocks.filter(({ label }) => KEY_FORMATS.has(label))
  if (found.length === 0) throw refusal('NO_KEY', 'Key incorrect: the upload holds no PEM private key.', JOIN_FILES)
  try {
    return found.map((block) =>
      createPrivateKey({ key: blockBytes(block), format: 'der', type: KEY_FORMATS.get(block.label) }),
    )
  } catch {
    throw refusal('BAD_KEY', 'Key incorrect: the private key is damaged.', 'Copy it again from its source.')
  }
}

interface Pair {
  key: KeyObject
  leaf: X509Certificate
}

function dateRefusal({ validFrom, validTo }: X509Certificate, now: number): UserError | undefined {
  if (Date.parse(validTo) <= now) {
    return refusal('EXPIRED', `Certificate expired: it ended on ${validTo}.`, 'Renew it and upload the new one.')
  }
  if (!(Date.parse(validFrom) <= now)) {
    return refusal('NOT_YET_VALID', `Certificate not valid yet: it starts on ${validFrom}.`, 'Upload it after that.')
  }
  return undefined
}

/** The leaf is the certificate that has its key in the upload; of several, the valid one that lasts longest. */
function findPair(keys: KeyObject[], certificates: X509Certificate[], now: number): Pair {
  const pairs = keys
    .flatMap((key) => certificates.filter((leaf) => leaf.checkPrivateKey(key)).map((leaf) => ({ key, leaf })))
    .sort((a, b) => Date.parse(b.leaf.validTo) - Date.parse(a.leaf.validTo))
  const valid = pairs.find(({ leaf }) => !dateRefusal(leaf, now))
  if (valid) return valid
  if (pairs[0]) throw dateRefusal(pairs[0].leaf, now)
  throw refusal(
    'KEY_MISMATCH',
    'Key and certificate do not match: the private key belongs to none of the certificates.',
    'Use the key from which the signing request was made.',
  )
}

function chainOf(leaf: X509Certificate, certificates: X509Certificate[]): X509Certificate[] {
  const chain = [leaf]
  for (const subject of chain) {
    const issuer = certificates.find(
      (candidate) => subject.checkIssued(candidate) && subject.verify(candidate.publicKey),
    )
    if (issuer && !chain.some(({ raw }) => raw.equals(issuer.raw))) chain.push(issuer)
  }
  return chain
}

export interface Bundle {
  /** The leaf, its issuers in order, then the key. */
  pem: string
  expiresAt: number
}

/** Reads a key and its certificates from PEM in any order, with any text around them. */
export function readBundle(bytes: Buffer, now: number): Bundle {
  const blocks = pemBlocks(asciiText(bytes))
  if (blocks.length > MAX_BLOCKS) {
    const message = `Certificate incorrect: the upload holds ${blocks.length} PEM blocks, and the limit is ${MAX_BLOCKS}.`
    throw refusal('TOO_MANY_BLOCKS', message, "Upload only the site's certificate, its issuers and its key.")
  }
  const certificates = readCertificates(blocks)
  const { key, leaf } = findPair(readKeys(blocks), certificates, now)
  const chainPem = chainOf(leaf, certificates).join('')
  const keyPem = key.export({ type: 'pkcs8', format: 'pem' }).toString()
  try {
    createSecureContext({ cert: chainPem, key: keyPem })
  } catch (error) {
    const message = `Key incorrect: TLS cannot use this pair (${describeError(error)}).`
    throw refusal('UNUSABLE_PAIR', message, 'Use an RSA key of 2048 bits or more, or an ECDSA key.')
  }
  return { pem: chainPem + keyPem, expiresAt: Date.parse(leaf.validTo) }
}
