import { hash, randomInt, timingSafeEqual } from 'node:crypto'

const ALPHABET = 'abcdefghijklmnopqrstuvwxyz0123456789'

export function randomToken(length = 32): string {
  return Array.from({ length }, () => ALPHABET[randomInt(ALPHABET.length)]).join('')
}

export function sha256(content: string | Buffer): string {
  return hash('sha256', content)
}

/** MD5 is broken, so use it only where buildout or SlapOS prescribes it. */
export function md5(content: string | Buffer): string {
  return hash('md5', content)
}

/** Compares a token with a stored hash in constant time. Tokens are long and random, so they need no slow hash. */
export function matchesHash(token: string, digest: string): boolean {
  return timingSafeEqual(Buffer.from(sha256(token)), Buffer.from(digest))
}
