import { CLOCK_MARGIN_MS } from '#pki/standing'
import { DAY } from '#runtime/time'

export const CERTIFICATE_LIFETIME_MS = 93 * DAY
export const CRL_LIFETIME_MS = 31 * DAY

/** The life of one CA certificate. */
export interface Span {
  createdAt: number
  endsAt: number
}

/** Oldest first. */
export function validAt<T extends Span>(spans: readonly T[], now: number): T[] {
  const valid = spans.filter(({ createdAt, endsAt }) => createdAt - CLOCK_MARGIN_MS <= now && now < endsAt)
  return valid.sort((a, b) => a.createdAt - b.createdAt)
}

/** A CA made at such a time would be the oldest once the clock is right, and so sign with a key that nobody trusts. */
export function precedesAll(spans: readonly Span[], now: number): boolean {
  return spans.length > 0 && spans.every(({ createdAt }) => now < createdAt - CLOCK_MARGIN_MS)
}

/** A successor is made when the newest CA has lived half its life. */
export function needsSuccessor(spans: readonly Span[], now: number): boolean {
  const newest = validAt(spans, now).at(-1)
  return !newest || now >= (newest.createdAt + newest.endsAt) / 2
}

/**
 * A successor waits for half the time that its predecessor had left, so that clients learn of it first. One that came
 * late waits less: certificates end with their issuer, and must not be due for renewal when they are new.
 */
function handover(predecessor: Span, successor: Span): number {
  return Math.min((successor.createdAt + predecessor.endsAt) / 2, predecessor.endsAt - CERTIFICATE_LIFETIME_MS / 2)
}

export function signerAt<T extends Span>(spans: readonly T[], now: number): T {
  return validAt(spans, now).reduce((signer, next) => (now >= handover(signer, next) ? next : signer))
}
