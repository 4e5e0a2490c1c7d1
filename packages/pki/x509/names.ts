import { isIP } from 'node:net'
import {
  AttributeTypeAndValue,
  AttributeValue,
  GeneralName,
  Name,
  RelativeDistinguishedName,
  SubjectAlternativeName,
} from '@peculiar/asn1-x509'
import { fromBER, NumericString } from 'asn1js'
import ipaddr from 'ipaddr.js'
import { decodeExactly, encodeAsn1 } from './encoding.ts'

const COMMON_NAME = '2.5.4.3'
const ATTRIBUTE_LABELS = new Map([
  [COMMON_NAME, 'CN'],
  ['2.5.4.6', 'C'],
  ['2.5.4.7', 'L'],
  ['2.5.4.8', 'ST'],
  ['2.5.4.10', 'O'],
  ['2.5.4.11', 'OU'],
])
const MAX_OID_ARCS = 16
const MAX_OID_ARC = 2 ** 28 - 1

export function encodeSubject(name: string): Buffer {
  const value = new AttributeValue({ utf8String: name.toWellFormed() })
  const commonName = new AttributeTypeAndValue({ type: COMMON_NAME, value })
  return encodeAsn1(new Name([new RelativeDistinguishedName([commonName])]))
}

function generalNameOf(host: string): GeneralName {
  // The library misreads an IPv6 address that ends in dotted IPv4, so ipaddr.js spells the address out.
  if (isIP(host)) return new GeneralName({ iPAddress: ipaddr.parse(host).toNormalizedString() })
  return new GeneralName({ dNSName: host })
}

export function encodeHosts(hosts: readonly string[]): Buffer {
  return encodeAsn1(new SubjectAlternativeName(hosts.map(generalNameOf)))
}

function requireMatch(text: string, pattern: RegExp): string {
  if (!pattern.test(text)) throw new Error('A name holds a character that its type does not allow.')
  return text
}

/** Other readers of certificates fail on identifiers that are very long or hold very large numbers. */
export function requireUsualOid(oid: string): string {
  const arcs = oid.split('.').map(Number)
  if (arcs.length <= MAX_OID_ARCS && arcs.every((arc) => arc <= MAX_OID_ARC)) return oid
  throw new Error('An object identifier is too long.')
}

function textOf({
  printableString,
  ia5String,
  teletexString,
  utf8String,
  bmpString,
  anyValue,
}: AttributeValue): string {
  if (printableString !== undefined) return requireMatch(printableString, /^[A-Za-z0-9 '()+,./:=?-]*$/)
  const ascii = ia5String ?? teletexString
  if (ascii !== undefined) return requireMatch(ascii, /^[ -~]*$/)
  const unicode = utf8String ?? bmpString
  if (unicode?.isWellFormed()) return unicode
  const other = anyValue && fromBER(anyValue).result
  if (other instanceof NumericString) return requireMatch(other.getValue(), /^[0-9 ]*$/)
  throw new Error('A name holds a value that is no text.')
}

function describeAttribute({ type, value }: AttributeTypeAndValue): string {
  return `${ATTRIBUTE_LABELS.get(requireUsualOid(type)) ?? '?'}=${textOf(value)}`
}

function describeRelativeName(attributes: RelativeDistinguishedName): string {
  const encoded = Array.from(attributes, encodeAsn1)
  const isSorted = Buffer.concat(encoded.toSorted(Buffer.compare)).equals(Buffer.concat(encoded))
  if (attributes.length === 0 || !isSorted) throw new Error('A part of a name is empty, or is not in the order of DER.')
  return Array.from(attributes, describeAttribute).join('+')
}

/** Throws unless every reader of a certificate could read this name. */
export function describeSubject(subject: Buffer): string {
  return Array.from(decodeExactly(subject, Name), describeRelativeName).join(', ')
}

function describeGeneralName(name: GeneralName): string {
  const { iPAddress, otherName } = name
  if (iPAddress !== undefined && isIP(iPAddress)) return ipaddr.parse(iPAddress).toString()
  if (otherName) {
    requireUsualOid(otherName.typeId)
    return textOf(decodeExactly(Buffer.from(otherName.value), AttributeValue))
  }
  const text = name.dNSName ?? name.rfc822Name ?? name.uniformResourceIdentifier
  if (text === undefined) throw new Error('An alternative name is of an unknown kind.')
  return requireMatch(text, /^[!-~]+$/)
}

/** Throws unless every reader of a certificate could read these names. */
export function describeAlternativeNames(names: Buffer): string[] {
  const list = decodeExactly(names, SubjectAlternativeName)
  if (list.length === 0) throw new Error('The list of alternative names is empty.')
  return Array.from(list, describeGeneralName)
}
