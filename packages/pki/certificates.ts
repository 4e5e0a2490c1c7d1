import { createPrivateKey, type KeyObject, randomBytes, X509Certificate } from 'node:crypto'
import { MINUTE } from '#runtime/time'
import {
  children,
  type Element,
  encode,
  expect,
  implicit,
  integer,
  oid,
  readWhole,
  sequence,
  TAG,
  TRUE,
  time,
  toBigInt,
  wrapping,
} from './der.ts'
import {
  EXTENSION,
  extension,
  holderExtensions,
  type Identity,
  identityOf,
  readIdentity,
  type Subject,
  USAGE,
  usageExtension,
} from './identity.ts'
import { keyIdentifier, publicKeyInfo, signStructure } from './keys.ts'
import { toPem } from './pem.ts'
import { endOf } from './standing.ts'

/** Certificates and CRLs are dated back, so that a peer whose clock is a little behind accepts them. */
export const CLOCK_MARGIN_MS = 10 * MINUTE
/** The policy by which caucase tells a certificate that no person approved. */
const SIGNED_AUTOMATICALLY = extension(EXTENSION.policies, sequence(sequence(oid('1.3.6.1.4.1.37476.9000.70.0.0'))))

export interface Validity {
  now: number
  lifetimeMs: number
}

export interface Issuer {
  key: KeyObject
  keyId: Buffer
  subject: Buffer
  endsAt: number
}

export interface Holder {
  identity: Identity
  keyInfo: Buffer
  crlUrl?: string
  automatic?: boolean
}

export interface Issued {
  pem: string
  /** In decimal, as caucase writes it. */
  serial: string
  expiresAt: number
}

export function serialOf(certificate: X509Certificate): string {
  return BigInt(`0x${certificate.serialNumber.replace('-', '')}`).toString()
}

function fieldsOf(certificate: X509Certificate): Element[] {
  return children(children(readWhole(certificate.raw))[0])
}

/** For certificates of our own making. */
export function identityIn(certificate: X509Certificate): Identity {
  const [subject, , extensions] = fieldsOf(certificate).slice(5)
  return readIdentity(subject, children(children(extensions, wrapping(3))[0]))
}

export function loadIssuer(keyPem: string, certificatePem: string): Issuer {
  const certificate = new X509Certificate(certificatePem)
  return {
    key: createPrivateKey(keyPem),
    keyId: keyIdentifier(publicKeyInfo(certificate.publicKey)),
    subject: expect(fieldsOf(certificate)[5], TAG.sequence).bytes,
    endsAt: endOf(certificate),
  }
}

function authorityKey({ keyId }: Issuer): Buffer {
  return extension(EXTENSION.authorityKey, sequence(encode(implicit(0), keyId)))
}

async function certify(issuer: Issuer, holder: Holder, validity: Validity, uses: Buffer[]): Promise<Issued> {
  const serial = toBigInt(randomBytes(16)) + 1n
  const expiresAt = Math.min(validity.now + validity.lifetimeMs, issuer.endsAt)
  const subjectKey = extension(EXTENSION.subjectKey, encode(TAG.octets, keyIdentifier(holder.keyInfo)))
  const der = await signStructure(issuer.key, (algorithm) =>
    sequence(
      encode(wrapping(0), integer(2n)),
      integer(serial),
      algorithm,
      issuer.subject,
      sequence(time(validity.now - CLOCK_MARGIN_MS), time(expiresAt)),
      holder.identity.subject,
      holder.keyInfo,
      encode(wrapping(3), sequence(...uses, subjectKey, authorityKey(issuer))),
    ),
  )
  return { pem: toPem('CERTIFICATE', der), serial: serial.toString(), expiresAt }
}

async function selfSign(keyPem: string, identity: Identity, validity: Validity, uses: Buffer[]): Promise<string> {
  const key = createPrivateKey(keyPem)
  const keyInfo = publicKeyInfo(key)
  const issuer = { key, keyId: keyIdentifier(keyInfo), subject: identity.subject, endsAt: Number.POSITIVE_INFINITY }
  return (await certify(issuer, { identity, keyInfo }, validity, uses)).pem
}

export function createCaCertificate(keyPem: string, name: string, validity: Validity): Promise<string> {
  return selfSign(keyPem, identityOf({ name }), validity, [
    // With a path length of zero, nothing that it signs can be a CA.
    extension(EXTENSION.constraints, sequence(TRUE, integer(0n)), 'critical'),
    usageExtension(USAGE.certificates | USAGE.crls),
  ])
}

export function createSelfSignedCertificate(keyPem: string, holder: Subject, validity: Validity): Promise<string> {
  const identity = identityOf(holder)
  return selfSign(keyPem, identity, validity, holderExtensions(identity, publicKeyInfo(createPrivateKey(keyPem))))
}

function crlPlace(url: string): Buffer {
  const fullName = encode(wrapping(0), encode(implicit(6), Buffer.from(url)))
  return extension(EXTENSION.crlPlaces, sequence(sequence(encode(wrapping(0), fullName))))
}

/** The certificate ends no later than its issuer. */
export function issueCertificate(issuer: Issuer, holder: Holder, validity: Validity): Promise<Issued> {
  return certify(issuer, holder, validity, [
    ...holderExtensions(holder.identity, holder.keyInfo),
    ...(holder.crlUrl ? [crlPlace(holder.crlUrl)] : []),
    ...(holder.automatic ? [SIGNED_AUTOMATICALLY] : []),
  ])
}

export interface CrlContent {
  number: number
  revoked: readonly { serial: string; revokedAt: number }[]
}

export async function issueCrl(issuer: Issuer, { number, revoked }: CrlContent, validity: Validity): Promise<string> {
  const entries = revoked.map(({ serial, revokedAt }) => sequence(integer(BigInt(serial)), time(revokedAt)))
  const extensions = sequence(extension(EXTENSION.crlNumber, integer(BigInt(number))), authorityKey(issuer))
  const der = await signStructure(issuer.key, (algorithm) =>
    sequence(
      integer(1n),
      algorithm,
      issuer.subject,
      time(validity.now - CLOCK_MARGIN_MS),
      time(validity.now + validity.lifetimeMs),
      ...(entries.length > 0 ? [sequence(Buffer.concat(entries))] : []),
      encode(wrapping(0), extensions),
    ),
  )
  return toPem('X509 CRL', der)
}
