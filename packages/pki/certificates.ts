import { randomBytes } from 'node:crypto'
import { MINUTE } from '#runtime/time'
import { loadSigner, type Signer } from './keys.ts'
import { toPem } from './pem.ts'
import { type Identity, identityOf, type Subject } from './requests.ts'
import {
  AuthorityKeyIdentifierExtension,
  BasicConstraintsExtension,
  ExtendedKeyUsage,
  ExtendedKeyUsageExtension,
  Extension,
  KeyUsageFlags,
  KeyUsagesExtension,
  type PublicKey,
  SubjectKeyIdentifierExtension,
  X509Certificate,
  X509CertificateGenerator,
  X509CrlGenerator,
} from './x509.ts'

/** Certificates and CRLs are dated back, so that a peer whose clock is a little behind accepts them. */
const CLOCK_MARGIN_MS = 10 * MINUTE
const CRL_NUMBER = '2.5.29.20'

export interface Validity {
  now: number
  lifetimeMs: number
}

export interface Issuer extends Signer {
  certificate: X509Certificate
}

export async function loadIssuer(keyPem: string, certificatePem: string): Promise<Issuer> {
  return { ...(await loadSigner(keyPem)), certificate: new X509Certificate(certificatePem) }
}

function serialAndDates({ now, lifetimeMs }: Validity): { serialNumber: string; notBefore: Date; notAfter: Date } {
  return {
    // The leading byte keeps the number positive and of constant length.
    serialNumber: `01${randomBytes(16).toString('hex')}`,
    notBefore: new Date(now - CLOCK_MARGIN_MS),
    notAfter: new Date(now + lifetimeMs),
  }
}

function leafExtensions({ alternativeNames }: Identity): Extension[] {
  return [
    new BasicConstraintsExtension(false, undefined, true),
    new KeyUsagesExtension(KeyUsageFlags.digitalSignature | KeyUsageFlags.keyEncipherment, true),
    new ExtendedKeyUsageExtension([ExtendedKeyUsage.serverAuth, ExtendedKeyUsage.clientAuth]),
    ...(alternativeNames ? [alternativeNames] : []),
  ]
}

async function selfSign(keyPem: string, holder: Identity, validity: Validity, uses: Extension[]): Promise<string> {
  const signer = await loadSigner(keyPem)
  const keyId = await SubjectKeyIdentifierExtension.create(signer.keys.publicKey)
  const certificate = await X509CertificateGenerator.createSelfSigned({
    ...signer,
    ...serialAndDates(validity),
    name: holder.subject,
    extensions: [...uses, keyId, new AuthorityKeyIdentifierExtension(keyId.keyId)],
  })
  return toPem('CERTIFICATE', certificate.rawData)
}

export function createCaCertificate(keyPem: string, name: string, validity: Validity): Promise<string> {
  return selfSign(keyPem, identityOf({ name }), validity, [
    new BasicConstraintsExtension(true, undefined, true),
    new KeyUsagesExtension(KeyUsageFlags.keyCertSign | KeyUsageFlags.cRLSign, true),
  ])
}

export function createSelfSignedCertificate(keyPem: string, holder: Subject, validity: Validity): Promise<string> {
  const identity = identityOf(holder)
  return selfSign(keyPem, identity, validity, leafExtensions(identity))
}

export async function issueCertificate(
  issuer: Issuer,
  holder: Identity & { publicKey: PublicKey },
  validity: Validity,
): Promise<string> {
  const dates = serialAndDates(validity)
  const certificate = await X509CertificateGenerator.create({
    ...dates,
    notAfter: new Date(Math.min(dates.notAfter.getTime(), issuer.certificate.notAfter.getTime())),
    subject: holder.subject,
    publicKey: holder.publicKey,
    issuer: issuer.certificate.subjectName,
    signingKey: issuer.keys.privateKey,
    signingAlgorithm: issuer.signingAlgorithm,
    extensions: [
      ...leafExtensions(holder),
      await SubjectKeyIdentifierExtension.create(holder.publicKey),
      await AuthorityKeyIdentifierExtension.create(issuer.certificate.publicKey),
    ],
  })
  return toPem('CERTIFICATE', certificate.rawData)
}

function derInteger(value: number): Uint8Array<ArrayBuffer> {
  const digits = value.toString(16)
  // An even count of digits, with a zero byte in front where the top bit would read as a sign.
  const bytes = Buffer.from(digits.length % 2 ? `0${digits}` : digits.replace(/^[89a-f]/, '00$&'), 'hex')
  return Uint8Array.of(0x02, bytes.length, ...bytes)
}

export async function issueCrl(issuer: Issuer, number: number, validity: Validity): Promise<string> {
  const { notBefore, notAfter } = serialAndDates(validity)
  const crl = await X509CrlGenerator.create({
    issuer: issuer.certificate.subjectName,
    signingKey: issuer.keys.privateKey,
    signingAlgorithm: issuer.signingAlgorithm,
    thisUpdate: notBefore,
    nextUpdate: notAfter,
    extensions: [
      new Extension(CRL_NUMBER, false, derInteger(number)),
      await AuthorityKeyIdentifierExtension.create(issuer.certificate.publicKey),
    ],
  })
  return toPem('X509 CRL', crl.rawData)
}
