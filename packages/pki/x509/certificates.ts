import { createHash, createPrivateKey, type KeyObject, randomBytes, type webcrypto, X509Certificate } from 'node:crypto'
import { AsnConvert } from '@peculiar/asn1-schema'
import { Certificate, SubjectPublicKeyInfo } from '@peculiar/asn1-x509'
import type { CertificateIdentity, Subject } from '../identity.ts'
import { publicKeyInfo, RSA_ENCRYPTION } from '../keys.ts'
import { toPem } from '../pem.ts'
import { CLOCK_MARGIN_MS, endOf, type Validity } from '../validity.ts'
import { decodeAsn1 } from './encoding.ts'
import { identityOfSubject, leafExtensions, readIdentity } from './identity.ts'
import * as x509 from './library.ts'
import { webSigningKey } from './web-keys.ts'

/** caucase marks a certificate that no person approved with this policy. */
const SIGNED_AUTOMATICALLY = new x509.CertificatePolicyExtension(['1.3.6.1.4.1.37476.9000.70.0.0'])

/** A CA's key, with all that the certificates and CRLs that it signs say about it. */
export interface SigningCa {
  key: KeyObject
  webKey: webcrypto.CryptoKey
  /** The key identifier, in hexadecimal. */
  keyId: string
  authorityKeyExtension: x509.Extension
  name: x509.Name
  endsAt: number
}

export interface CertificateTemplate {
  identity: CertificateIdentity
  /** The SubjectPublicKeyInfo, in DER. */
  keyInfo: Buffer
  crlUrl?: string
  /** Whether the certificate is issued without a person's approval. */
  automatic?: boolean
}

export interface NewCertificate {
  pem: string
  /** The serial number in decimal, as caucase writes it. */
  serial: string
  expiresAt: number
}

/** Returns the key identifier of RFC 5280, in hexadecimal. */
function keyIdentifier(keyInfo: Buffer): string {
  const { subjectPublicKey } = decodeAsn1(keyInfo, SubjectPublicKeyInfo)
  return createHash('sha1').update(Buffer.from(subjectPublicKey)).digest('hex')
}

function isRsa(keyInfo: Buffer): boolean {
  return decodeAsn1(keyInfo, SubjectPublicKeyInfo).algorithm.algorithm === RSA_ENCRYPTION
}

/** Reads a certificate that this CA issued. */
export function identityOfCertificate({ raw }: X509Certificate): CertificateIdentity {
  const { subject, extensions = [] } = AsnConvert.parse(raw, Certificate).tbsCertificate
  return readIdentity(subject, extensions)
}

async function signingCaOf(key: KeyObject, name: x509.Name, endsAt: number): Promise<SigningCa> {
  const keyId = keyIdentifier(publicKeyInfo(key))
  const authorityKeyExtension = new x509.AuthorityKeyIdentifierExtension(keyId)
  return { key, webKey: await webSigningKey(key), keyId, authorityKeyExtension, name, endsAt }
}

export function loadSigningCa(keyPem: string, certificatePem: string): Promise<SigningCa> {
  const certificate = new X509Certificate(certificatePem)
  const { subjectName } = new x509.X509Certificate(certificate.raw)
  return signingCaOf(createPrivateKey(keyPem), subjectName, endOf(certificate))
}

async function signCertificate(
  issuer: SigningCa,
  { identity, keyInfo }: CertificateTemplate,
  { now, lifetimeMs }: Validity,
  extensions: x509.Extension[],
): Promise<NewCertificate> {
  const expiresAt = Math.min(now + lifetimeMs, issuer.endsAt)
  const { rawData, serialNumber } = await x509.X509CertificateGenerator.create({
    serialNumber: randomBytes(16).toString('hex'),
    issuer: issuer.name,
    subject: new x509.Name(identity.subject),
    notBefore: new Date(now - CLOCK_MARGIN_MS),
    notAfter: new Date(expiresAt),
    publicKey: keyInfo,
    signingKey: issuer.webKey,
    extensions: [
      ...extensions,
      new x509.SubjectKeyIdentifierExtension(keyIdentifier(keyInfo)),
      issuer.authorityKeyExtension,
    ],
  })
  return { pem: toPem('CERTIFICATE', Buffer.from(rawData)), serial: BigInt(`0x${serialNumber}`).toString(), expiresAt }
}

async function selfSign(
  key: KeyObject,
  identity: CertificateIdentity,
  validity: Validity,
  extensions: x509.Extension[],
): Promise<string> {
  const issuer = await signingCaOf(key, new x509.Name(identity.subject), Number.POSITIVE_INFINITY)
  const { pem } = await signCertificate(issuer, { identity, keyInfo: publicKeyInfo(key) }, validity, extensions)
  return pem
}

export function createCaCertificate(keyPem: string, name: string, validity: Validity): Promise<string> {
  return selfSign(createPrivateKey(keyPem), identityOfSubject({ name }), validity, [
    // With a path length of zero, no certificate that this CA signs can be a CA.
    new x509.BasicConstraintsExtension(true, 0, true),
    new x509.KeyUsagesExtension(x509.KeyUsageFlags.keyCertSign | x509.KeyUsageFlags.cRLSign, true),
  ])
}

export function selfSignLeaf(keyPem: string, subject: Subject, validity: Validity): Promise<string> {
  const key = createPrivateKey(keyPem)
  const identity = identityOfSubject(subject)
  return selfSign(key, identity, validity, leafExtensions(identity, { isRsa: key.asymmetricKeyType === 'rsa' }))
}

/** The new certificate ends no later than its issuer. */
export function issueCertificate(
  issuer: SigningCa,
  template: CertificateTemplate,
  validity: Validity,
): Promise<NewCertificate> {
  const { identity, keyInfo, crlUrl, automatic } = template
  const extensions = leafExtensions(identity, { isRsa: isRsa(keyInfo) })
  if (crlUrl) extensions.push(new x509.CRLDistributionPointsExtension([crlUrl]))
  if (automatic) extensions.push(SIGNED_AUTOMATICALLY)
  return signCertificate(issuer, template, validity, extensions)
}
