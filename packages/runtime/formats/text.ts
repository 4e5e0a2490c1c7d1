import { isUtf8 } from 'node:buffer'
import { UserError } from '../errors.ts'

/** Recognises UTF-16 by its byte-order mark, or by the zero byte of a first ASCII character. */
function detectEncoding(bytes: Buffer): 'utf-8' | 'utf-16le' | 'utf-16be' {
  const [first, second] = bytes
  if ((first === 0xff && second === 0xfe) || (first !== 0 && second === 0)) return 'utf-16le'
  if ((first === 0xfe && second === 0xff) || (first === 0 && second !== 0)) return 'utf-16be'
  return 'utf-8'
}

function firstInvalidLine(bytes: Buffer): number {
  const lines = bytes.toString('latin1').split('\n')
  return lines.findIndex((line) => !isUtf8(Buffer.from(line, 'latin1'))) + 1
}

/** Decodes an XML file in the code page that it declares. Returns undefined if it declares no usable one. */
function decodeAsDeclared(bytes: Buffer): string | undefined {
  const [, label] = /^\s*<\?xml[^>]*\sencoding\s*=\s*["']([\w.-]+)/.exec(bytes.toString('latin1', 0, 200)) ?? []
  if (!label || /^utf/i.test(label)) return undefined
  try {
    // Streaming avoids a shortcut of some Node.js versions, which reads windows-1252 as Latin-1.
    const decoder = new TextDecoder(label, { fatal: true })
    return decoder.decode(bytes, { stream: true }) + decoder.decode()
  } catch {
    return undefined
  }
}

function decode(bytes: Buffer, name: string): string {
  const encoding = detectEncoding(bytes)
  if (encoding !== 'utf-8' || isUtf8(bytes)) return new TextDecoder(encoding).decode(bytes)
  const declared = decodeAsDeclared(bytes)
  if (declared !== undefined) return declared
  throw new UserError({
    code: 'ENCODING_UNKNOWN',
    message: `Line ${firstInvalidLine(bytes)} of ${name} is not UTF-8, and its code page cannot be told.`,
    remedy: 'Save the file as UTF-8.',
  })
}

/** Reads text as editors save it: UTF-8 or UTF-16, with or without a byte-order mark, with any line ends. */
export function decodeText(bytes: Buffer, name: string): string {
  return decode(bytes, name).replace(/\r\n?/g, '\n')
}

/** Returns the first line of a passphrase or token file, because editors and "echo" add a line end. */
export function firstLine(bytes: Buffer, name: string): string {
  return decodeText(bytes, name).split('\n', 1)[0] ?? ''
}
