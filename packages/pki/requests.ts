import { createPrivateKey, createPublicKey, type KeyObject } from 'node:crypto'
import { UserError } from '#runtime/errors'
import {
  children,
  DerError,
  type Element,
  encode,
  expect,
  integer,
  oid,
  readWhole,
  sequence,
  TAG,
  wrapping,
} from './der.ts'
import { type Identity, identityOf, nameExtensions, readIdentity, type Subject } from './identity.ts'
import { isSignedBy, keyHash, publicKeyInfo, signStructure, USABLE_KEYS, unfitness } from './keys.ts'
import { readOid } from './names.ts'
import { asciiText, blockBytes, pemBlocks, toPem } from './pem.ts'

const LABEL = 'CERTIFICATE REQUEST'
const EXTENSION_REQUEST = oid('1.2.840.113549.1.9.14')
const UNCOMPRESSED = 4
const VERSION = integer(0n)

export interface Request {
  /** In its one clean form. */
  pem: string
  identity: Identity
  keyInfo: Buffer
  keyHash: string
}

export async function createRequest(keyPem: string, holder: Subject): Promise<string> {
  const key = createPrivateKey(keyPem)
  const identity = identityOf(holder)
  const extensions = nameExtensions(identity)
  const attributes =
    extensions.length > 0 ? [sequence(EXTENSION_REQUEST, encode(TAG.set, sequence(...extensions)))] : []
  const body = sequence(VERSION, identity.subject, publicKeyInfo(key), encode(wrapping(0), ...attributes))
  return toPem(LABEL, await signStructure(key, () => body))
}

function badRequest(message: string, remedy: string, cause?: unknown): UserError {
  return new UserError({
    code: 'BAD_CSR',
    message: `Not a valid certificate signing request: ${message}.`,
    remedy,
    cause,
  })
}

const MAKE_ONE = 'Make one with "openssl req -new -sha256 -key key.pem".'

function requestedExtensions(attributes: Element | undefined): Element[] {
  return children(attributes, wrapping(0)).flatMap((attribute) => {
    const [type, values, ...rest] = children(attribute)
    const [first] = children(values, TAG.set)
    if (rest.length > 0) throw new DerError('bad attribute')
    return readOid(type).equals(EXTENSION_REQUEST) ? children(first) : []
  })
}

/** One key must have one hash, and other readers know only the usual encoding. */
function isUsualEncoding(key: KeyObject, keyInfo: Buffer): boolean {
  const [unusedBits, pointForm] = expect(children(readWhole(keyInfo))[1], TAG.bits).content
  const isWholePoint = key.asymmetricKeyType !== 'ec' || pointForm === UNCOMPRESSED
  return unusedBits === 0 && isWholePoint && publicKeyInfo(key).equals(keyInfo)
}

function requireProvenKey(parts: Element[], keyInfo: Buffer): void {
  const key = createPublicKey({ key: keyInfo, format: 'der', type: 'spki' })
  const flaw = unfitness(key)
  if (flaw) throw badRequest(`it is for ${flaw}`, USABLE_KEYS)
  if (!isSignedBy(parts, key)) throw badRequest('its signature is wrong, or uses SHA-1 or RSA-PSS', MAKE_ONE)
  if (!isUsualEncoding(key, keyInfo)) throw badRequest('its key is compressed, or oddly encoded', MAKE_ONE)
}

function parseRequest(der: Buffer, { isProven = false } = {}): Request {
  try {
    const parts = children(readWhole(der))
    const [version, subject, key, attributes, ...rest] = children(parts[0])
    if (!version?.bytes.equals(VERSION) || rest.length > 0) throw new DerError('unknown version')
    const identity = readIdentity(subject, requestedExtensions(attributes))
    const keyInfo = expect(key, TAG.sequence).bytes
    if (!isProven) requireProvenKey(parts, keyInfo)
    return { pem: toPem(LABEL, der), identity, keyInfo, keyHash: keyHash(keyInfo) }
  } catch (error) {
    throw error instanceof UserError ? error : badRequest('it is damaged', MAKE_ONE, error)
  }
}

/** Reads the PEM requests of a file, and checks that each was made by the holder of its key. */
export function readRequests(file: string | Buffer): Request[] {
  return pemBlocks(asciiText(file))
    .filter(({ label }) => label.endsWith(LABEL))
    .map((block) => parseRequest(blockBytes(block)))
}

/** Reads one request, in PEM or DER. */
export function readRequest(file: string | Buffer): Request {
  const blocks = pemBlocks(asciiText(file))
  const [first, second] = blocks.filter(({ label }) => label.endsWith(LABEL))
  if (second) throw badRequest('there are several', 'Send one at a time.')
  if (first) return parseRequest(blockBytes(first))
  if (blocks.length === 0 && file[0] === TAG.sequence) return parseRequest(Buffer.from(file))
  throw badRequest(blocks[0] ? `this is a ${blocks[0].label.toLowerCase()}` : 'it is neither PEM nor DER', MAKE_ONE)
}

/** For the `pem` of a request that was read before. Checking its signature again would be most of the work. */
export function rereadRequest(pem: string): Request {
  return parseRequest(blockBytes(pemBlocks(pem)[0] ?? { label: LABEL, body: '' }), { isProven: true })
}
