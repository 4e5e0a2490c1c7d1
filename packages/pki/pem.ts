export interface PemBlock {
  label: string
  /** The lines between the markers, with any headers. */
  body: string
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
  return Buffer.from(body, 'base64')
}

export function toPem(label: string, der: ArrayBuffer | Buffer): string {
  const base64 = Buffer.from(new Uint8Array(der)).toString('base64')
  return `-----BEGIN ${label}-----\n${base64.replace(/.{1,64}/g, '$&\n')}-----END ${label}-----\n`
}
