/**
 * The part of DER that a CA needs. Node reads certificates and keys but writes no certificate, and the libraries that
 * do take tens of milliseconds for one. Names and keys are copied as bytes, so little has to be understood here.
 */

export const TAG = {
  boolean: 0x01,
  integer: 0x02,
  bits: 0x03,
  octets: 0x04,
  null: 0x05,
  oid: 0x06,
  utf8: 0x0c,
  numeric: 0x12,
  printable: 0x13,
  teletex: 0x14,
  ia5: 0x16,
  utcTime: 0x17,
  generalizedTime: 0x18,
  bmp: 0x1e,
  sequence: 0x30,
  set: 0x31,
} as const

/** The tag of field [n], where it holds other elements. */
export const wrapping = (field: number): number => 0xa0 | field
/** The tag of field [n], where it holds plain bytes. */
export const implicit = (field: number): number => 0x80 | field

export interface Element {
  tag: number
  content: Buffer
  /** The whole element, with its tag and length. */
  bytes: Buffer
}

export class DerError extends Error {}

function encodeLength(length: number): Buffer {
  if (length < 0x80) return Buffer.of(length)
  const digits = unsignedBytes(BigInt(length))
  return Buffer.concat([Buffer.of(0x80 | digits.length), digits])
}

/** Reads the first element. Anything may follow it. */
export function readElement(bytes: Buffer): Element {
  const [tag, first] = bytes
  if (tag === undefined || first === undefined || (tag & 0x1f) === 0x1f) throw new DerError('no element')
  const lengthSize = first < 0x80 ? 0 : first - 0x80
  const start = 2 + lengthSize
  if (lengthSize > 3 || start > bytes.length) throw new DerError('bad length')
  const length = lengthSize === 0 ? first : bytes.readUIntBE(2, lengthSize)
  if (encodeLength(length).length !== 1 + lengthSize || start + length > bytes.length) throw new DerError('bad length')
  return { tag, content: bytes.subarray(start, start + length), bytes: bytes.subarray(0, start + length) }
}

export function readElements(bytes: Buffer): Element[] {
  const elements: Element[] = []
  let rest = bytes
  while (rest.length > 0) {
    const element = readElement(rest)
    elements.push(element)
    rest = rest.subarray(element.bytes.length)
  }
  return elements
}

export function expect(element: Element | undefined, tag: number): Element {
  if (element?.tag !== tag) throw new DerError('unexpected element')
  return element
}

/** Reads bytes that are one element and nothing else. */
export function readWhole(bytes: Buffer, tag: number = TAG.sequence): Element {
  const element = expect(readElement(bytes), tag)
  if (element.bytes.length !== bytes.length) throw new DerError('trailing bytes')
  return element
}

export function children(element: Element | undefined, tag: number = TAG.sequence): Element[] {
  return readElements(expect(element, tag).content)
}

export function encode(tag: number, ...parts: readonly Buffer[]): Buffer {
  const length = parts.reduce((sum, part) => sum + part.length, 0)
  return Buffer.concat([Buffer.of(tag), encodeLength(length), ...parts])
}

export function sequence(...parts: readonly Buffer[]): Buffer {
  return encode(TAG.sequence, ...parts)
}

function unsignedBytes(value: bigint): Buffer {
  const digits = value.toString(16)
  return Buffer.from(digits.length % 2 ? `0${digits}` : digits, 'hex')
}

export function toBigInt(bytes: Buffer): bigint {
  return BigInt(`0x0${bytes.toString('hex')}`)
}

/** For values from zero up. */
export function integer(value: bigint): Buffer {
  const bytes = unsignedBytes(value)
  const readsAsNegative = bytes.readInt8(0) < 0
  return readsAsNegative ? encode(TAG.integer, Buffer.of(0), bytes) : encode(TAG.integer, bytes)
}

export function oid(dotted: string): Buffer {
  const [first = 0, second = 0, ...rest] = dotted.split('.').map(Number)
  const bytes = [first * 40 + second, ...rest].flatMap((arc) => {
    const digits = [arc & 0x7f]
    for (let high = arc >>> 7; high > 0; high >>>= 7) digits.unshift(0x80 | (high & 0x7f))
    return digits
  })
  return encode(TAG.oid, Buffer.from(bytes))
}

/** X.509 writes years before 2050 with two digits. */
export function time(ms: number): Buffer {
  const date = new Date(ms)
  const digits = `${date.toISOString().slice(0, 19).replace(/\D/g, '')}Z`
  if (date.getUTCFullYear() >= 2050) return encode(TAG.generalizedTime, Buffer.from(digits))
  return encode(TAG.utcTime, Buffer.from(digits.slice(2)))
}

export const TRUE = encode(TAG.boolean, Buffer.of(0xff))
