import { createPrivateKey, type KeyObject, sign, verify } from 'node:crypto'
import { describeUnusableKey } from '../keys.ts'
import type { KeyFormat } from './item.ts'
import { damaged, unfitKey } from './refusals.ts'

/** The object identifiers of RSA and EC keys, in DER. */
const FORMAT_OF_ALGORITHM = [
  { id: Buffer.from('06092a864886f70d010101', 'hex'), format: 'pkcs1' },
  { id: Buffer.from('06072a8648ce3d0201', 'hex'), format: 'sec1' },
] as const

/** OpenSSL takes PKCS#8 under the name of a key type's own format too, and is then three times as quick. */
function formatsToTry(bytes: Buffer, format: KeyFormat): KeyFormat[] {
  const start = bytes.subarray(0, 24)
  const own = format === 'pkcs8' ? FORMAT_OF_ALGORITHM.find(({ id }) => start.includes(id)) : undefined
  return own ? [own.format, format] : [format]
}

export function readKey(bytes: Buffer, format: KeyFormat): KeyObject {
  for (const type of formatsToTry(bytes, format)) {
    try {
      return createPrivateKey({ key: bytes, format: 'der', type })
    } catch {
      // The key is refused below.
    }
  }
  throw damaged('Key')
}

function jwkNumber(base64url = ''): bigint {
  return BigInt(`0x0${Buffer.from(base64url, 'base64url').toString('hex')}`)
}

/** OpenSSL signs with an RSA key whose CRT parameters are wrong, but Caddy refuses such a key. */
function isConsistentRsa(key: KeyObject): boolean {
  const jwk = key.export({ format: 'jwk' })
  const numbers = [jwk.n, jwk.e, jwk.d, jwk.p, jwk.q, jwk.dp, jwk.dq, jwk.qi].map(jwkNumber)
  const [n, e = 0n, d = 0n, p = 0n, q = 0n, dp, dq, qi = 0n] = numbers
  if (p <= 1n || q <= 1n || p * q !== n || (q * qi) % p !== 1n) return false
  return [p, q].every((prime, index) => (e * d) % (prime - 1n) === 1n && d % (prime - 1n) === [dp, dq][index])
}

function signsFor(key: KeyObject, publicKey: KeyObject): boolean {
  const probe = Buffer.from('probe')
  const digest = key.asymmetricKeyType === 'ec' ? 'sha256' : null
  return verify(digest, probe, publicKey, sign(digest, probe, key))
}

/** A key that matches its certificate can still be damaged in its secret half. */
export function requireWorkingKey(key: KeyObject, publicKey: KeyObject): void {
  const unusableKey = describeUnusableKey(publicKey)
  if (unusableKey) throw unfitKey(unusableKey)
  try {
    if (key.asymmetricKeyType === 'rsa' ? isConsistentRsa(key) : signsFor(key, publicKey)) return
  } catch {
    // The key is refused below.
  }
  throw damaged('Key')
}
