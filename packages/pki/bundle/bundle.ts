import type { BundleUpload, KeyBundle } from './types.ts'

/** Reads a key and its certificates from files of any usual kind, in any order, with any text around them. */
export async function readBundle(upload: BundleUpload, now: number): Promise<KeyBundle> {
  // The ASN.1 library is loaded on first use, because most commands that import this module read no bundle.
  const { assembleBundle } = await import('./assemble.ts')
  return assembleBundle(upload, now)
}
