import type { X509Certificate } from 'node:crypto'
import { MINUTE } from '#runtime/time'

/** Certificates and CRLs are dated back, so that a peer whose clock is a little behind accepts them. */
export const CLOCK_MARGIN_MS = 10 * MINUTE

export interface Validity {
  now: number
  lifetimeMs: number
}

export type RenewalStatus = 'unusable' | 'due' | 'current'

export function startOf(certificate: X509Certificate): number {
  return Date.parse(certificate.validFrom)
}

export function endOf(certificate: X509Certificate): number {
  return Date.parse(certificate.validTo)
}

export function isValidAt(certificate: X509Certificate, now: number): boolean {
  return startOf(certificate) <= now && now < endOf(certificate)
}

/** A certificate is due for renewal in the last third of its life. */
export function renewalStatusOf(certificate: X509Certificate, now: number): RenewalStatus {
  if (!isValidAt(certificate, now)) return 'unusable'
  const end = endOf(certificate)
  return end - now < (end - startOf(certificate)) / 3 ? 'due' : 'current'
}
