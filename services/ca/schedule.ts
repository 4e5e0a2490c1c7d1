import { CLOCK_MARGIN_MS } from '#pki/validity'
import { DAY } from '#runtime/time'

export const CERTIFICATE_LIFETIME_MS = 93 * DAY
export const CRL_LIFETIME_MS = 31 * DAY

/** The life of one CA certificate. */
export interface CaLifetime {
  createdAt: number
  endsAt: number
}

/** Returns the CAs that are valid now, oldest first. */
export function validAt<T extends CaLifetime>(lifetimes: readonly T[], now: number): T[] {
  const valid = lifetimes.filter(({ createdAt, endsAt }) => createdAt - CLOCK_MARGIN_MS <= now && now < endsAt)
  return valid.sort((a, b) => a.createdAt - b.createdAt)
}

/** A CA made at such a time would be the oldest once the clock is right, and so sign with a key that nobody trusts. */
export function isBeforeAllCas(lifetimes: readonly CaLifetime[], now: number): boolean {
  return lifetimes.length > 0 && lifetimes.every(({ createdAt }) => now < createdAt - CLOCK_MARGIN_MS)
}

/** A successor is made when the newest CA has lived half its life. */
export function needsSuccessor(lifetimes: readonly CaLifetime[], now: number): boolean {
  const newest = validAt(lifetimes, now).at(-1)
  return !newest || now >= (newest.createdAt + newest.endsAt) / 2
}

/**
 * A successor waits for half the time that its predecessor had left, so that clients learn of it first. A successor
 * that came late waits less, because certificates end with their issuer and must not be due for renewal when new.
 */
function handoverTime(predecessor: CaLifetime, successor: CaLifetime): number {
  return Math.min((successor.createdAt + predecessor.endsAt) / 2, predecessor.endsAt - CERTIFICATE_LIFETIME_MS / 2)
}

export function signerAt<T extends CaLifetime>(lifetimes: readonly T[], now: number): T {
  return validAt(lifetimes, now).reduce((signer, next) => (now >= handoverTime(signer, next) ? next : signer))
}
