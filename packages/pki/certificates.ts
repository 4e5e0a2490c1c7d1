import type { X509Certificate } from 'node:crypto'
import type { Subject } from './identity.ts'
import type { Validity } from './validity.ts'

/** Returns the serial number in decimal, as caucase writes it. */
export function serialOf(certificate: X509Certificate): string {
  return BigInt(`0x${certificate.serialNumber.replace('-', '')}`).toString()
}

export async function createSelfSignedCertificate(
  keyPem: string,
  subject: Subject,
  validity: Validity,
): Promise<string> {
  const { selfSignLeaf } = await import('./x509/certificates.ts')
  return selfSignLeaf(keyPem, subject, validity)
}
