import { UserError } from '#runtime/errors'
import type { CertificateIdentity, Subject } from './identity.ts'
import { describeUnusableKey, keyHash, USABLE_KEYS } from './keys.ts'
import { asciiText, blockBytes, DER_SEQUENCE, pemBlocks, toPem } from './pem.ts'
import type { DecodedRequest } from './x509/pkcs10.ts'

const LABEL = 'CERTIFICATE REQUEST'
const MAKE_ONE = 'Make one with "openssl req -new -sha256 -key key.pem".'

export interface SigningRequest {
  /** The request in canonical PEM, however its file was saved. */
  pem: string
  identity: CertificateIdentity
  /** The SubjectPublicKeyInfo, in DER. */
  keyInfo: Buffer
  keyHash: string
}

export async function createRequest(keyPem: string, subject: Subject): Promise<string> {
  const { encodeRequest } = await import('./x509/pkcs10.ts')
  return toPem(LABEL, await encodeRequest(keyPem, subject))
}

function badRequest(message: string, remedy: string, cause?: unknown): UserError {
  return new UserError({
    code: 'BAD_CSR',
    message: `Not a valid certificate signing request: ${message}.`,
    remedy,
    cause,
  })
}

function requireProofOfPossession(request: DecodedRequest): void {
  const key = request.publicKey()
  const unusableKey = describeUnusableKey(key)
  if (unusableKey) throw badRequest(`it is for ${unusableKey}`, USABLE_KEYS)
  if (!request.isSignedBy(key)) throw badRequest('its signature is wrong, or uses SHA-1 or RSA-PSS', MAKE_ONE)
  if (!request.hasUsualEncodingOf(key)) throw badRequest('its key is compressed, or oddly encoded', MAKE_ONE)
}

async function parseRequest(der: Buffer, { isVerified = false } = {}): Promise<SigningRequest> {
  const { DecodedRequest } = await import('./x509/pkcs10.ts')
  try {
    const request = new DecodedRequest(der)
    if (!isVerified) requireProofOfPossession(request)
    const { identity, keyInfo } = request
    return { pem: toPem(LABEL, der), identity, keyInfo, keyHash: keyHash(keyInfo) }
  } catch (error) {
    throw error instanceof UserError ? error : badRequest('it is damaged', MAKE_ONE, error)
  }
}

/** Reads the PEM requests of a file, and checks that each was signed with its own key. */
export function readRequests(file: string | Buffer): Promise<SigningRequest[]> {
  const blocks = pemBlocks(asciiText(file)).filter(({ label }) => label.endsWith(LABEL))
  return Promise.all(blocks.map((block) => parseRequest(blockBytes(block))))
}

/** Reads one request, in PEM or DER, and checks that it was signed with its own key. */
export async function readRequest(file: string | Buffer): Promise<SigningRequest> {
  const blocks = pemBlocks(asciiText(file))
  const [first, second] = blocks.filter(({ label }) => label.endsWith(LABEL))
  if (second) throw badRequest('there are several', 'Send one at a time.')
  if (first) return parseRequest(blockBytes(first))
  if (blocks.length === 0 && file[0] === DER_SEQUENCE) return parseRequest(Buffer.from(file))
  throw badRequest(blocks[0] ? `this is a ${blocks[0].label.toLowerCase()}` : 'it is neither PEM nor DER', MAKE_ONE)
}

/** Reads the `pem` of a request that was checked before, without checking its signature again. */
export function readVerifiedRequest(pem: string): Promise<SigningRequest> {
  return parseRequest(blockBytes(pemBlocks(pem)[0] ?? { label: LABEL, body: '' }), { isVerified: true })
}
