/** Tells the kinds of DER structure apart by their shape, because labels and file names are often wrong. */

import * as asn1 from 'asn1js'
import { SIGNATURE_ALGORITHMS } from '../keys.ts'
import type { BundleItem } from './item.ts'
import { MAX_CERTIFICATES } from './limits.ts'
import { tooMany } from './refusals.ts'

const CONTEXT_CLASS = 3
const RSA_PSS = '1.2.840.113549.1.1.10'
const MAX_DEPTH = 24
/** An upload with as many certificates as it may hold has about half as many ASN.1 elements. */
const MAX_ELEMENTS = 30_000
/** A signing request has at most this many signed fields, and a certificate has more. */
const REQUEST_FIELDS = 4

export interface Structure {
  items: BundleItem[]
  /** How many bytes the structure takes. */
  length: number
}

/** Reads the element at the start of `bytes`. Anything may follow that element. */
function readElement(bytes: Buffer, maxNodes: number): asn1.AsnType | 'damaged' | 'too large' {
  try {
    const options = { maxDepth: MAX_DEPTH, maxNodes, parseEmbedded: false, copyInput: false }
    const { offset, result } = asn1.fromBER(bytes, options)
    if (offset !== -1) return result
    return result.error.includes('node count') ? 'too large' : 'damaged'
  } catch {
    // The library throws for some damaged strings and dates.
    return 'damaged'
  }
}

function bytesOf({ valueBeforeDecodeView: view }: asn1.AsnType): Buffer {
  return Buffer.from(view.buffer, view.byteOffset, view.byteLength)
}

function childrenOf(element: unknown): asn1.AsnType[] {
  return element instanceof asn1.Constructed ? element.valueBlock.value : []
}

function countElements(element: asn1.AsnType): number {
  return childrenOf(element).reduce((count, child) => count + countElements(child), 1)
}

function isFieldZero(element: asn1.AsnType | undefined): boolean {
  return element?.idBlock.tagClass === CONTEXT_CLASS && element.idBlock.tagNumber === 0
}

function certificatesOfPkcs7(content: asn1.AsnType | undefined): BundleItem[] {
  const [signedData] = childrenOf(content)
  const certificates = childrenOf(childrenOf(signedData).find(isFieldZero))
  return certificates.map((certificate) => ({ kind: 'certificate', bytes: bytesOf(certificate) }))
}

function classify(element: asn1.Sequence): BundleItem[] {
  const bytes = bytesOf(element)
  const [first, second, third] = childrenOf(element)
  if (first instanceof asn1.ObjectIdentifier && isFieldZero(second)) return certificatesOfPkcs7(second)
  if (first instanceof asn1.Integer) {
    if (second instanceof asn1.Integer) return [{ kind: 'pkcs1', bytes }]
    return [{ kind: second instanceof asn1.OctetString ? 'sec1' : 'pkcs8', bytes }]
  }
  if (second instanceof asn1.OctetString) return [{ kind: 'encrypted-der-key', bytes }]
  if (!(first instanceof asn1.Sequence && third instanceof asn1.BitString)) return []
  const fields = childrenOf(first)
  // GeneralizedTime is a subclass of UTCTime.
  const isCrl = fields.some((field) => field instanceof asn1.UTCTime)
  return isCrl ? [] : [{ kind: fields.length <= REQUEST_FIELDS ? 'request' : 'certificate', bytes }]
}

/**
 * Reads the structures of one upload. Each element takes the library microseconds, and half a megabyte of tiny
 * elements would stall the server for seconds. So all files of an upload share one budget of elements.
 */
export class StructureReader {
  private budget = MAX_ELEMENTS

  /** Returns undefined unless `bytes` start with a whole sequence. */
  read(bytes: Buffer): Structure | undefined {
    const element = readElement(bytes, Math.floor(this.budget))
    if (element === 'too large') throw tooMany('certificates', MAX_CERTIFICATES)
    if (element === 'damaged') {
      // The work before a failure is unknown. Halving the budget keeps the sum of all such work bounded.
      this.budget -= Math.min(bytes.length, this.budget) / 2
      return undefined
    }
    this.budget -= countElements(element)
    return element instanceof asn1.Sequence ? { items: classify(element), length: bytesOf(element).length } : undefined
  }
}

/** A certificate names its signature algorithm twice. Both must be the same, and one that browsers accept. */
export function hasModernSignature(certificate: Buffer): boolean {
  const [signed, algorithm] = childrenOf(readElement(certificate, MAX_ELEMENTS))
  const stated = childrenOf(signed).find((field) => field instanceof asn1.Sequence)
  const [id] = childrenOf(algorithm)
  if (!stated || !algorithm || !(id instanceof asn1.ObjectIdentifier)) return false
  const isModern = id.getValue() === RSA_PSS || SIGNATURE_ALGORITHMS.has(id.getValue())
  return isModern && bytesOf(algorithm).equals(bytesOf(stated))
}
