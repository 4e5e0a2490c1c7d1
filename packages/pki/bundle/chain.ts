import { X509Certificate } from 'node:crypto'
import { rootCertificates } from 'node:tls'
import { formatDate } from '#runtime/time'
import { isAmong } from '../trust.ts'
import { endOf, isValidAt } from '../validity.ts'
import { damaged } from './refusals.ts'

const MAX_LENGTH = 8
/** Few real certificates share a name, and each try costs a verification. */
const MAX_CANDIDATES = 4
/** The object identifier 2.5.29.35 of the authority key identifier, in DER. */
const AUTHORITY_KEY_OID = Buffer.from('0603551d23', 'hex')

let publicRoots: Set<string> | undefined

function isPublicRoot(name: string): boolean {
  publicRoots ??= new Set(rootCertificates.map((pem) => new X509Certificate(pem).subject))
  return publicRoots.has(name)
}

function isSelfIssued({ subject, issuer }: X509Certificate): boolean {
  return subject === issuer
}

/** Returns the leaf and its issuers in the upload. Among candidates, the valid one that lasts longest wins. */
export function chainOf(leaf: X509Certificate, certificates: X509Certificate[], now: number): X509Certificate[] {
  const rank = (certificate: X509Certificate): number => (isValidAt(certificate, now) ? endOf(certificate) : 0)
  // The fingerprint settles a tie, so that the order of the upload does not.
  const best = certificates.toSorted((a, b) => rank(b) - rank(a) || a.fingerprint256.localeCompare(b.fingerprint256))
  const chain = [leaf]
  for (const subject of chain) {
    const candidates = best.filter((candidate) => subject.checkIssued(candidate)).slice(0, MAX_CANDIDATES)
    const issuer = candidates.find((candidate) => subject.verify(candidate.publicKey))
    // The certificate names this issuer's key, so a failing signature means that the certificate was damaged.
    if (!issuer && candidates.length > 0 && subject.raw.includes(AUTHORITY_KEY_OID)) throw damaged('Certificate')
    if (issuer && !isAmong(issuer, chain) && chain.length < MAX_LENGTH) chain.push(issuer)
  }
  return chain
}

function quoteName(name: string | undefined): string {
  return JSON.stringify((name ?? '').replaceAll('\n', ', ').slice(0, 200))
}

/**
 * A chain need not hold its root. A chain that ends below an unknown CA lacks an issuer only if it is the leaf alone,
 * or names a URL for that issuer. Otherwise the unknown CA is taken for a private root.
 */
function missingIssuerWarnings(chain: X509Certificate[]): string[] {
  const top = chain.at(-1)
  if (!top || isSelfIssued(top)) return []
  const [, url] = /^CA Issuers - URI:(https?:\/\/[!-~]{1,200})$/m.exec(top.infoAccess ?? '') ?? []
  if ((chain.length > 1 && !url) || isPublicRoot(top.issuer)) return []
  const source = url ? `Fetch it from ${url}` : 'Get it from your CA'
  return [
    `The intermediate certificate ${quoteName(top.issuer)} is missing, so clients that lack it will not trust the site. ${source}, and upload it with the rest.`,
  ]
}

/** Chromium takes an issuer's key on P-521, but not a server's, and no Ed25519 key at all. */
function keyWarnings(chain: X509Certificate[]): string[] {
  const [leaf, ...issuers] = chain.map(({ publicKey }) => publicKey)
  const warning = (subject: string, remedy: string): string[] => [
    `${subject}, so Chromium and other browsers cannot connect. ${remedy}`,
  ]
  const anotherKey = 'Upload a certificate with a key on P-256 or P-384, or an RSA key.'
  if (leaf?.asymmetricKeyType === 'ed25519') return warning('The certificate has an Ed25519 key', anotherKey)
  if (leaf?.asymmetricKeyDetails?.namedCurve === 'secp521r1')
    return warning('The certificate has a key on P-521', anotherKey)
  if (issuers.some(({ asymmetricKeyType }) => asymmetricKeyType === 'ed25519' || asymmetricKeyType === 'ed448')) {
    return warning('An issuer of the certificate has an EdDSA key', 'Get one from a CA with an ECDSA or RSA key.')
  }
  return []
}

export function chainWarnings(chain: X509Certificate[], now: number): string[] {
  const expired = chain.filter((certificate) => endOf(certificate) <= now)
  return [
    ...keyWarnings(chain),
    ...missingIssuerWarnings(chain),
    ...expired.map(
      (issuer) =>
        `The intermediate certificate ${quoteName(issuer.subject)} expired on ${formatDate(endOf(issuer))}. Get the current one from your CA.`,
    ),
  ]
}
