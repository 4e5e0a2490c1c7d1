import { constants, type KeyObject, sign, verify } from 'node:crypto'
import { UserError } from '#runtime/errors'
import { parseJson } from '#runtime/formats/json'

const DIGESTS = ['sha256', 'sha384', 'sha512']

/** An envelope is caucase's signed message. */
export interface Envelope {
  payload: string
  digest: string | null
  signature?: string
}

export interface OpenedEnvelope {
  isSigned: boolean
  has(field: string): boolean
  text(field: string): string
  /** Returns a serial number of up to 159 bits, in decimal. */
  serial(field: string): string
  isSignedBy(key: KeyObject): boolean
}

function badEnvelope(reason: string): UserError {
  return new UserError({
    code: 'BAD_ENVELOPE',
    message: `The body is no caucase envelope: ${reason}.`,
    remedy: 'Send {"payload": JSON-TEXT, "digest": "sha256", "signature": BASE64}.',
  })
}

function signedBytes(payload: string, digest: string): Buffer {
  return Buffer.from(`${payload}${digest} `)
}

/** caucase knows RSA-PSS only. Other keys sign the same bytes in their usual way, as slapstack's nodes do. */
function signatureScheme(key: KeyObject, digest: string): { digest: string | null; padding?: number } {
  if (key.asymmetricKeyType === 'rsa') return { digest, padding: constants.RSA_PKCS1_PSS_PADDING }
  return { digest: key.asymmetricKeyType === 'ed25519' ? null : digest }
}

/** Without a key the envelope is unsigned, which a CA accepts only from its users. */
export function wrap(fields: Record<string, string>, key?: KeyObject): Envelope {
  const payload = JSON.stringify(fields)
  if (!key) return { payload, digest: null }
  const { digest, padding } = signatureScheme(key, 'sha256')
  const options = { key, padding, saltLength: constants.RSA_PSS_SALTLEN_MAX_SIGN }
  return {
    payload,
    digest: 'sha256',
    signature: sign(digest, signedBytes(payload, 'sha256'), options).toString('base64'),
  }
}

function fieldsOf(value: unknown, name: string): Map<string, unknown> {
  if (typeof value !== 'object' || value === null) throw badEnvelope(`${name} is no JSON object`)
  return new Map(Object.entries(value))
}

/** JSON.parse would round a serial, so each bare number becomes a string first. */
function parseKeepingDigits(json: string): unknown {
  parseJson(json, 'The payload')
  return JSON.parse(
    json.replace(/"(?:[^"\\]|\\.)*"|(-?\d[\d.eE+-]*)/g, (text, number) => (number ? `"${number}"` : text)),
  )
}

export function unwrap(envelope: unknown): OpenedEnvelope {
  const outer = fieldsOf(envelope, 'it')
  const [payload, digest = null, signature] = ['payload', 'digest', 'signature'].map((name) => outer.get(name))
  if (typeof payload !== 'string') throw badEnvelope('its payload is no text')
  const knownDigest = DIGESTS.find((name) => name === digest)
  if (digest !== null && !knownDigest) throw badEnvelope(`its digest is none of ${DIGESTS.join(', ')}`)
  const fields = fieldsOf(parseKeepingDigits(payload), 'its payload')

  function text(field: string): string {
    const value = fields.get(field)
    if (typeof value !== 'string') throw badEnvelope(`its payload has no ${field}`)
    return value
  }
  return {
    isSigned: knownDigest !== undefined,
    has: (field) => fields.has(field),
    text,
    serial(field) {
      if (!/^[1-9]\d{0,48}$/.test(text(field)) || BigInt(text(field)) >= 2n ** 159n) {
        throw badEnvelope(`its ${field} is no serial number in decimal`)
      }
      return text(field)
    },
    isSignedBy(key) {
      if (!knownDigest || typeof signature !== 'string') return false
      const { digest, padding } = signatureScheme(key, knownDigest)
      try {
        return verify(digest, signedBytes(payload, knownDigest), { key, padding }, Buffer.from(signature, 'base64'))
      } catch {
        // The key is of a type that cannot sign.
        return false
      }
    },
  }
}
