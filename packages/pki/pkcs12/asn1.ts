/** Accessors for node-forge's ASN.1 trees, which hold bytes as binary strings. Each throws if the shape is wrong. */

import forge from 'node-forge'

export type Asn1Node = forge.asn1.Asn1

/** Reads BER, which Java and NSS write with indefinite lengths. Padding after the structure is ignored. */
export function parseBer(bytes: string): Asn1Node {
  // The library's types know only a flag in place of these options.
  const options = { strict: true, parseAllBytes: false, decodeBitStrings: false } as unknown as boolean
  return forge.asn1.fromDer(bytes, options)
}

export function elementsOf(node: Asn1Node | undefined): Asn1Node[] {
  if (!Array.isArray(node?.value)) throw new Error('A constructed element is missing.')
  return node.value
}

/** Returns the bytes of a primitive element, or of a string that BER has split into pieces. */
export function contentOf(node: Asn1Node | undefined): string {
  return typeof node?.value === 'string' ? node.value : elementsOf(node).map(contentOf).join('')
}

export function oidOf(node: Asn1Node | undefined): string {
  return forge.asn1.derToOid(forge.util.createBuffer(contentOf(node)))
}

export function positiveIntegerOf(node: Asn1Node | undefined): number {
  const value = Number.parseInt(forge.util.bytesToHex(contentOf(node)), 16)
  if (value > 0) return value
  throw new Error('A count is not positive.')
}
