import { createPrivateKey, type KeyObject, sign, verify } from 'node:crypto'
import { children, oid, readWhole, toBigInt } from '../der.ts'
import { unfitness } from '../keys.ts'
import type { KeyFormat } from './items.ts'
import { damaged, unfitKey } from './refusals.ts'

const FORMAT_OF_ALGORITHM = [
  { id: oid('1.2.840.113549.1.1.1'), format: 'pkcs1' },
  { id: oid('1.2.840.10045.2.1'), format: 'sec1' },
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
      // Refused below.
    }
  }
  throw damaged('Key')
}

/** OpenSSL signs with a key whose spare numbers are wrong, and Caddy refuses it. */
function isConsistentRsa(key: KeyObject): boolean {
  const numbers = children(readWhole(key.export({ type: 'pkcs1', format: 'der' })))
  const [, n, e = 0n, d = 0n, p = 0n, q = 0n, dp, dq, qi = 0n] = numbers.map(({ content }) => toBigInt(content))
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
  const flaw = unfitness(publicKey)
  if (flaw) throw unfitKey(flaw)
  try {
    if (key.asymmetricKeyType === 'rsa' ? isConsistentRsa(key) : signsFor(key, publicKey)) return
  } catch {
    // Refused below.
  }
  throw damaged('Key')
}
