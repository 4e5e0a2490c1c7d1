import { AsnConvert } from '@peculiar/asn1-schema'

/** The limits are far above any real request. They make a crafted one fail at once. */
const LIMITS = { maxDepth: 16, maxNodes: 5000, parseEmbedded: false }

export function encodeAsn1(value: unknown): Buffer {
  return Buffer.from(AsnConvert.serialize(value))
}

/** Reads a structure within the limits. The library skips what its schema has no place for. */
export function decodeAsn1<T>(bytes: ArrayBuffer | Uint8Array, type: new () => T): T {
  return AsnConvert.parse(bytes, type, { berOptions: { ...LIMITS, requireFullInput: true } })
}

/** Throws unless the structure encodes to the same bytes again, so that nothing was skipped or repaired. */
export function decodeExactly<T>(bytes: Buffer, type: new () => T): T {
  const value = decodeAsn1(bytes, type)
  if (!encodeAsn1(value).equals(bytes)) throw new Error(`The ${type.name} is not in DER.`)
  return value
}
