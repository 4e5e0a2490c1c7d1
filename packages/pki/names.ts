import { isUtf8 } from 'node:buffer'
import { isIP } from 'node:net'
import ipaddr from 'ipaddr.js'
import {
  children,
  DerError,
  type Element,
  encode,
  expect,
  implicit,
  oid,
  readElements,
  sequence,
  TAG,
  wrapping,
} from './der.ts'

const COMMON_NAME = oid('2.5.4.3')
const NAME_KINDS = { other: wrapping(0), email: implicit(1), dns: implicit(2), uri: implicit(6), ip: implicit(7) }
const ATTRIBUTES = { CN: 3, C: 6, L: 7, ST: 8, O: 10, OU: 11 }

export function encodeSubject(name: string): Buffer {
  return sequence(encode(TAG.set, sequence(COMMON_NAME, encode(TAG.utf8, Buffer.from(name)))))
}

function encodeHost(host: string): Buffer {
  if (isIP(host)) return encode(NAME_KINDS.ip, Buffer.from(ipaddr.parse(host).toByteArray()))
  return encode(NAME_KINDS.dns, Buffer.from(host))
}

export function encodeHosts(hosts: readonly string[]): Buffer {
  return sequence(...hosts.map(encodeHost))
}

function matching(bytes: Buffer, pattern: RegExp): string {
  const text = bytes.toString('latin1')
  if (!pattern.test(text)) throw new DerError('bad text')
  return text
}

function readText({ tag, content }: Element): string {
  if (tag === TAG.printable) return matching(content, /^[A-Za-z0-9 '()+,./:=?-]*$/)
  if (tag === TAG.numeric) return matching(content, /^[0-9 ]*$/)
  if (tag === TAG.ia5 || tag === TAG.teletex) return matching(content, /^[ -~]*$/)
  if (tag === TAG.utf8 && isUtf8(content)) return content.toString()
  if (tag === TAG.bmp) return new TextDecoder('utf-16be', { fatal: true }).decode(content)
  throw new DerError('bad text')
}

/** Each number of an identifier has up to four bytes, no leading zero and an end. */
export function readOid(element: Element | undefined): Buffer {
  const { content, bytes } = expect(element, TAG.oid)
  matching(content, /^(([\x81-\xff][\x80-\xff]{0,2})?[^\x80-\xff]){1,15}$/)
  return bytes
}

function describeAttribute(attribute: Element): string {
  const [type, value, ...rest] = children(attribute)
  if (!value || rest.length > 0) throw new DerError('bad attribute')
  const id = readOid(type)
  const [label = '?'] = Object.entries(ATTRIBUTES).find(([, arc]) => id.equals(oid(`2.5.4.${arc}`))) ?? []
  return `${label}=${readText(value)}`
}

/** Throws unless every reader of a certificate could read this name. */
export function describeSubject(subject: Element | undefined): string {
  const parts = children(subject).map((part) => {
    const attributes = children(part, TAG.set)
    const sorted = attributes.toSorted((a, b) => a.bytes.compare(b.bytes))
    if (attributes.length === 0 || sorted.some((one, index) => one !== attributes[index])) throw new DerError('bad set')
    return attributes.map(describeAttribute).join('+')
  })
  return parts.join(', ')
}

function describeAddress(bytes: Buffer): string {
  if (bytes.length !== 4 && bytes.length !== 16) throw new DerError('bad address')
  return ipaddr.fromByteArray([...bytes]).toString()
}

function describeOtherName(content: Buffer): string {
  const [type, holder, ...rest] = readElements(content)
  const [value, ...more] = children(holder, wrapping(0))
  readOid(type)
  if (!value || rest.length + more.length > 0) throw new DerError('bad name')
  return readText(value)
}

/** Throws like `describeSubject`. */
export function describeAlternativeNames(names: Element): string[] {
  const list = children(names)
  if (list.length === 0) throw new DerError('no name')
  return list.map(({ tag, content }) => {
    if (tag === NAME_KINDS.ip) return describeAddress(content)
    if (tag === NAME_KINDS.other) return describeOtherName(content)
    if (Object.values(NAME_KINDS).includes(tag)) return matching(content, /^[!-~]+$/)
    throw new DerError('unknown kind of name')
  })
}
