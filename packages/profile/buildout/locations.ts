import { dirname, join, resolve } from 'node:path'
import { fileURLToPath } from 'node:url'
import { describeError, errorCode, UserError } from '#runtime/errors'
import { decodeText } from '#runtime/formats/text'
import { builtinDirectory } from '#runtime/installation'
import { md5 } from '#runtime/secrets'
import { exists } from '#runtime/system/files'
import { readUserFile } from '#runtime/system/user-file'
import { MINUTE } from '#runtime/time'

const MAX_TEXT_BYTES = 64 * 1024 * 1024
const MAX_DOWNLOAD_BYTES = 512 * 1024 * 1024

export function isWeb(location: string): boolean {
  return /^https?:\/\//i.test(location)
}

/** Turns a reference into a location, which is an absolute path or a web URL. `base` is a folder's location. */
export function resolveLocation(reference: string, base: string): string {
  if (reference.startsWith('builtin:')) {
    const name = reference.slice('builtin:'.length)
    return join(builtinDirectory, name.includes('/') ? name : `${name}/software.cfg`)
  }
  if (reference.startsWith('file:')) return fileURLToPath(reference)
  if (isWeb(reference)) return reference
  return isWeb(base) ? new URL(reference, `${base}/`).href : resolve(base, reference)
}

export function folderOf(location: string): string {
  return isWeb(location) ? new URL('.', location).href.slice(0, -1) : dirname(location)
}

/** Returns a warning for a URL of plain HTTP, and undefined for any other location. */
export function plainHttpWarning(location: string): string | undefined {
  const url = URL.parse(location)
  if (url?.protocol !== 'http:') return undefined
  const risk = 'so anybody on the way can change what the computer runs'
  return `${url.origin}${url.pathname} comes over plain HTTP with no checksum, ${risk}. Use HTTPS.`
}

/** Is called with a download's URL, and again with the URL that its redirects led to. */
export type OnUrl = (url: string) => void

class HttpStatusError extends Error {
  constructor(readonly status: number) {
    super(`HTTP status ${status}`)
  }
}

async function download(url: string, maxBytes: number, onUrl?: OnUrl): Promise<Buffer> {
  try {
    const response = await fetch(url, { signal: AbortSignal.timeout(10 * MINUTE) })
    if (!response.ok || !response.body) throw new HttpStatusError(response.status)
    for (const passed of [url, response.url]) onUrl?.(passed)
    const chunks: Uint8Array[] = []
    let size = 0
    for await (const chunk of response.body) {
      size += chunk.length
      if (size > maxBytes) throw new Error(`larger than the limit of ${maxBytes} bytes`)
      chunks.push(chunk)
    }
    return Buffer.concat(chunks)
  } catch (error) {
    const cause = error instanceof Error && error.cause ? error.cause : error
    throw new UserError({
      code: 'DOWNLOAD_FAILED',
      message: `${url} cannot be downloaded (${describeError(cause)}).`,
      remedy: 'Check the URL and its server.',
      cause,
    })
  }
}

function requireChecksum(location: string, md5sum: string | undefined, ...forms: (Buffer | string)[]): void {
  if (!md5sum || forms.some((form) => md5(form) === md5sum.toLowerCase())) return
  throw new UserError({
    code: 'CHECKSUM_MISMATCH',
    message: `${location} has the md5sum ${md5(forms[0] ?? '')}, and the profile expects ${md5sum}.`,
    remedy: 'If the change is yours, update the profile.',
  })
}

function fetchBytes(location: string, maxBytes: number, onUrl?: OnUrl): Promise<Buffer> {
  return isWeb(location) ? download(location, maxBytes, onUrl) : readUserFile(location, maxBytes)
}

export async function readBytes(location: string, md5sum?: string, onUnchecked?: OnUrl): Promise<Buffer> {
  const bytes = await fetchBytes(location, MAX_DOWNLOAD_BYTES, md5sum ? undefined : onUnchecked)
  requireChecksum(location, md5sum, bytes)
  return bytes
}

/** The checksum may also be that of the same text in UTF-8 with plain line ends, since editors and git change those. */
export async function readText(location: string, md5sum?: string, onUnchecked?: OnUrl): Promise<string> {
  const bytes = await fetchBytes(location, MAX_TEXT_BYTES, md5sum ? undefined : onUnchecked)
  const text = decodeText(bytes, location)
  requireChecksum(location, md5sum, bytes, text)
  return text
}

/** Returns whether a read failed because the file does not exist. Some web servers answer 403 for that. */
export function isAbsent(error: unknown): boolean {
  const { cause } = error as Error
  return errorCode(cause) === 'ENOENT' || (cause instanceof HttpStatusError && [403, 404].includes(cause.status))
}

/** Returns the path of a built release's instance profile. Older releases call that file `template.cfg`. */
export async function instanceProfileIn(directory: string): Promise<string | undefined> {
  for (const name of ['instance.cfg', 'template.cfg'])
    if (await exists(join(directory, name))) return join(directory, name)
  return undefined
}
