/** Every DER file starts with this byte, the tag of a sequence. */
export const DER_SEQUENCE = 0x30

export interface PemBlock {
  label: string
  /** The lines between the markers, with any headers. */
  body: string
}

/** PEM is ASCII, so only UTF-16 needs decoding. Each of several joined files can have an encoding of its own. */
export function asciiText(file: string | Buffer): string {
  return file.toString('latin1').replaceAll('\0', '')
}

/** Finds the PEM blocks of a text, whatever stands between them. */
export function pemBlocks(text: string): PemBlock[] {
  const blocks: PemBlock[] = []
  let open: { label: string; start: number } | undefined
  for (const marker of text.matchAll(/-----(BEGIN|END) ([A-Z0-9 ]{1,40})-----/g)) {
    const [whole, side, label = ''] = marker
    if (side === 'END' && open?.label === label) blocks.push({ label, body: text.slice(open.start, marker.index) })
    open = side === 'BEGIN' ? { label, start: marker.index + whole.length } : undefined
  }
  return blocks
}

export function blockBytes({ body }: PemBlock): Buffer {
  return Buffer.from(body.replace(/[^A-Za-z0-9+/]/g, ''), 'base64')
}

export function toPem(label: string, der: Buffer): string {
  return `-----BEGIN ${label}-----\n${der.toString('base64').replace(/.{1,64}/g, '$&\n')}-----END ${label}-----\n`
}

/** Returns the blocks of a file as OpenSSL wants them, however an editor has saved the file. */
export function cleanPem(file: string | Buffer): string {
  return pemBlocks(asciiText(file))
    .map((block) => toPem(block.label, blockBytes(block)))
    .join('')
}
