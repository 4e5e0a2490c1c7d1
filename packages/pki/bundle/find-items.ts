import { asciiText, blockBytes, DER_SEQUENCE, type PemBlock, pemBlocks } from '../pem.ts'
import type { BundleItem } from './item.ts'
import { damaged, packed } from './refusals.ts'
import { StructureReader } from './structure.ts'

const CERTIFICATE_LABEL = /^((X509|TRUSTED) )?CERTIFICATE$|^(PKCS7|CMS)$/
const KEY_LABEL = /^((RSA|EC|DSA|ENCRYPTED) )?PRIVATE KEY$/
/** PKCS#12 starts with version 3 and a sequence. Java and Firefox leave the length before them indefinite. */
const PKCS12_START = /^30(80|81..|82....|83......)02010330/

/** This matches a hyphen, or a byte of a long dash in UTF-8, a code page or UTF-16. */
const DASH = '[-\\x80-\\xff\\x13\\x14]'
const LOOSE_MARKER = new RegExp(`${DASH}{1,10} ?(BEGIN|END) ([A-Z][A-Z0-9 ]{1,38}[A-Z0-9]) ?${DASH}{1,5}`, 'g')

const ARCHIVES = [
  { start: '504b0304', format: 'a ZIP archive', command: 'unzip FILE' },
  { start: '1f8b08', format: 'compressed', command: 'gunzip FILE' },
  {
    start: 'feedfeed',
    format: 'a Java key store',
    command: 'keytool -importkeystore -srckeystore FILE -destkeystore site.pfx -deststoretype pkcs12',
  },
]

function isPkcs12(bytes: Buffer): boolean {
  return PKCS12_START.test(bytes.toString('hex', 0, 12))
}

function itemsOfBlock(block: PemBlock, reader: StructureReader): BundleItem[] {
  const { label, body } = block
  const bytes = blockBytes(block)
  if (label.endsWith('CERTIFICATE REQUEST')) return [{ kind: 'request', bytes }]
  if (isPkcs12(bytes)) return [{ kind: 'pkcs12', bytes }]
  const isKey = KEY_LABEL.test(label)
  if (!isKey && !CERTIFICATE_LABEL.test(label)) return []
  if (isKey && body.includes('4,ENCRYPTED')) {
    const text = `-----BEGIN ${label}-----\n${body.trim().replace(/[ \t]*(\r\n?|\n)[ \t]*/g, '\n')}\n-----END ${label}-----\n`
    return [{ kind: 'encrypted-pem-key', bytes: Buffer.from(text, 'latin1') }]
  }
  const items = reader.read(bytes)?.items ?? []
  if (items.length > 0) return items
  throw damaged(isKey ? 'Key' : 'Certificate')
}

/** Undoes what a form, a JSON reply or a word processor does to PEM. */
function repair(text: string): string {
  const isFormEncoded = /BEGIN(\+|%20)[A-Z]/.test(text)
  const decoded = isFormEncoded
    ? text
        .replaceAll('+', ' ')
        .replace(/%([0-9a-f]{2})/gi, (_escape, hex) => Buffer.from(hex, 'hex').toString('latin1'))
    : text
  return decoded.replace(/\\[nr]/g, '\n').replace(LOOSE_MARKER, '-----$1 $2-----')
}

function itemsOfPem(text: string, reader: StructureReader): BundleItem[] {
  const blocks = pemBlocks(text)
  for (const [what, pattern] of [
    ['Certificate', CERTIFICATE_LABEL],
    ['Key', KEY_LABEL],
  ] as const) {
    // Only a marker with data after it begins a block, because a vendor's instructions may quote markers.
    const begun = [...text.matchAll(/-----BEGIN ([A-Z0-9 ]{1,40})-----\s{0,40}[A-Za-z0-9+/]{40}/g)]
    const count = (labels: (string | undefined)[]): number => labels.filter((label) => pattern.test(label ?? '')).length
    if (count(begun.map(([, label]) => label)) > count(blocks.map(({ label }) => label))) throw damaged(what)
  }
  return blocks.filter(({ body }) => /[A-Za-z0-9+/]{40}/.test(body)).flatMap((block) => itemsOfBlock(block, reader))
}

/** Takes the DER elements from the start of a file. Also returns the bytes that follow them. */
function leadingDer(file: Buffer, reader: StructureReader): { items: BundleItem[]; rest: Buffer } {
  const items: BundleItem[] = []
  let rest = file
  while (rest[0] === DER_SEQUENCE) {
    if (isPkcs12(rest)) return { items: [...items, { kind: 'pkcs12', bytes: rest }], rest: Buffer.alloc(0) }
    const structure = reader.read(rest)
    if (!structure) break
    items.push(...structure.items)
    rest = rest.subarray(structure.length)
  }
  return { items, rest }
}

/** Finds what a file holds: PEM among any text, DER, or DER in bare Base64. */
function itemsOfFile(file: Buffer, reader: StructureReader): BundleItem[] {
  const archive = ARCHIVES.find(({ start }) => file.toString('hex', 0, 4).startsWith(start))
  if (archive) throw packed(archive.format, archive.command)
  const { items, rest } = leadingDer(file, reader)
  const text = asciiText(rest)
  if (/^[\x80-\xff]{0,3}\s*M[A-Za-z0-9+/=\s]{40,}$/.test(text)) {
    return [...items, ...leadingDer(blockBytes({ label: '', body: text }), reader).items]
  }
  return [...items, ...itemsOfPem(repair(text), reader)]
}

export function findItems(files: readonly Buffer[]): BundleItem[] {
  const reader = new StructureReader()
  return files.flatMap((file) => itemsOfFile(file, reader))
}
