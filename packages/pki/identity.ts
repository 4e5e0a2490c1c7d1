import { children, DerError, type Element, encode, expect, oid, readWhole, sequence, TAG, TRUE } from './der.ts'
import { describeAlternativeNames, describeSubject, encodeHosts, encodeSubject, readOid } from './names.ts'

export interface Subject {
  name: string
  /** The host names and addresses under which the holder serves. */
  hosts?: readonly string[]
}

/** What a certificate says of its holder, apart from the key. The fields are DER. */
export interface Identity {
  subject: Buffer
  alternativeNames?: Buffer
  /** The first byte of the key usage. */
  usage?: number
  purposes?: Buffer[]
}

export const EXTENSION = {
  subjectKey: oid('2.5.29.14'),
  usage: oid('2.5.29.15'),
  alternativeNames: oid('2.5.29.17'),
  constraints: oid('2.5.29.19'),
  crlNumber: oid('2.5.29.20'),
  crlPlaces: oid('2.5.29.31'),
  policies: oid('2.5.29.32'),
  authorityKey: oid('2.5.29.35'),
  purposes: oid('2.5.29.37'),
}

export const USAGE = { signature: 0x80, keyEncipherment: 0x20, certificates: 0x04, crls: 0x02 }
/** The five usages that stand before those of a CA. */
const HOLDER_USAGES = 0xf8
/** Of keys, and of data. */
const ENCIPHERING_USAGES = 0x30
const RSA_ENCRYPTION = oid('1.2.840.113549.1.1.1')
const TLS_PURPOSES = [oid('1.3.6.1.5.5.7.3.1'), oid('1.3.6.1.5.5.7.3.2')]
/** Signing OCSP answers is a CA's right, and "any purpose" includes it. */
const CA_PURPOSES = [oid('1.3.6.1.5.5.7.3.9'), oid('2.5.29.37.0')]

export function extension(id: Buffer, value: Buffer, critical?: 'critical'): Buffer {
  return sequence(id, ...(critical ? [TRUE] : []), encode(TAG.octets, value))
}

export function usageExtension(usage: number): Buffer {
  const unusedBits = Math.log2(usage & -usage)
  return extension(EXTENSION.usage, encode(TAG.bits, Buffer.of(unusedBits, usage)), 'critical')
}

export function identityOf({ name, hosts = [] }: Subject): Identity {
  return { subject: encodeSubject(name), ...(hosts.length > 0 && { alternativeNames: encodeHosts(hosts) }) }
}

/** Takes the names and the uses, and nothing else: whatever more is asked for, CA rights included, is left out. */
export function readIdentity(subject: Element | undefined, extensions: readonly Element[]): Identity {
  const fields = extensions.map((one) => children(one))
  function contentOf(id: Buffer, tag: number): Element | undefined {
    const [found, twin] = fields.filter(([type]) => type?.bytes.equals(id))
    if (twin) throw new DerError('repeated extension')
    return found && readWhole(expect(found.at(-1), TAG.octets).content, tag)
  }
  const purposes = contentOf(EXTENSION.purposes, TAG.sequence)
  const identity = {
    subject: expect(subject, TAG.sequence).bytes,
    alternativeNames: contentOf(EXTENSION.alternativeNames, TAG.sequence)?.bytes,
    usage: (contentOf(EXTENSION.usage, TAG.bits)?.content[1] ?? 0) & HOLDER_USAGES,
    purposes: (purposes ? children(purposes) : [])
      .map(readOid)
      .filter((id) => !CA_PURPOSES.some((ca) => ca.equals(id))),
  }
  describeIdentity(identity)
  return identity
}

export function describeIdentity({ subject, alternativeNames }: Identity): { subject: string; names: string[] } {
  return {
    subject: describeSubject(readWhole(subject)),
    names: alternativeNames ? describeAlternativeNames(readWhole(alternativeNames)) : [],
  }
}

export function nameExtensions({ subject, alternativeNames }: Identity): Buffer[] {
  // RFC 5280 asks for this where the subject is empty.
  const critical = subject.equals(sequence()) ? 'critical' : undefined
  return alternativeNames ? [extension(EXTENSION.alternativeNames, alternativeNames, critical)] : []
}

function isRsa(keyInfo: Buffer): boolean {
  const [algorithm] = children(readWhole(keyInfo))
  return children(expect(algorithm, TAG.sequence))[0]?.bytes.equals(RSA_ENCRYPTION) ?? false
}

/** An identity that names no use is for both ends of TLS. Only an RSA key can encipher, as RFC 8813 says. */
export function holderExtensions(identity: Identity, keyInfo: Buffer): Buffer[] {
  const { purposes = [] } = identity
  const wanted = identity.usage || USAGE.signature | USAGE.keyEncipherment
  const usage = isRsa(keyInfo) ? wanted : wanted & ~ENCIPHERING_USAGES
  return [
    extension(EXTENSION.constraints, sequence(), 'critical'),
    usageExtension(usage || USAGE.signature),
    extension(EXTENSION.purposes, sequence(...(purposes.length > 0 ? purposes : TLS_PURPOSES))),
    ...nameExtensions(identity),
  ]
}
