import type { X509Certificate } from 'node:crypto'

export type Standing = 'unusable' | 'due' | 'current'

/** A certificate is due for renewal in the last third of its life. */
export function standingOf(certificate: X509Certificate, now: number): Standing {
  const from = Date.parse(certificate.validFrom)
  const to = Date.parse(certificate.validTo)
  if (now < from || now >= to) return 'unusable'
  return to - now < (to - from) / 3 ? 'due' : 'current'
}
