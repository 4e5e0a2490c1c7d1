import { createWriteStream } from 'node:fs'
import { open, rm } from 'node:fs/promises'
import { Readable } from 'node:stream'
import { pipeline } from 'node:stream/promises'
import { createGunzip, createGzip } from 'node:zlib'
import { Decrypter, Encrypter } from 'age-encryption'
import { describeError, UserError } from '#runtime/errors'
import { firstLine } from '#runtime/formats/text'
import type { RowBatch } from '#runtime/storage/rows'
import { renameDurably } from '#runtime/system/atomic-write'
import { readUserFile } from '#runtime/system/user-file'

export const ARCHIVE_FORMAT = 1

/** An archive is one of these on each line, as JSON, under gzip and then age. */
export type Entry =
  | { format: number; takenAt: string }
  | { file: string; mode: number; base64: string }
  /** The rows that follow are its own. */
  | { service: string; path: string; databaseFormat: number }
  | RowBatch

/** Another keyboard or editor may spell the same accents and spaces with other code points. */
export async function readPassphrase(file: string): Promise<string> {
  const line = firstLine(await readUserFile(file, 4096), file)
  return line
    .normalize('NFC')
    .replace(/\p{Zs}/gu, ' ')
    .trim()
}

async function* linesOf(entries: AsyncIterable<Entry>): AsyncGenerator<string> {
  for await (const entry of entries) yield `${JSON.stringify(entry)}\n`
}

function webStream(stream: Readable): ReadableStream<Uint8Array> {
  return Readable.toWeb(stream) as ReadableStream<Uint8Array>
}

export async function writeArchive(file: string, passphrase: string, entries: AsyncIterable<Entry>): Promise<void> {
  const partial = `${file}.partial`
  const encrypter = new Encrypter()
  encrypter.setPassphrase(passphrase)
  try {
    const encrypted = await encrypter.encrypt(webStream(Readable.from(linesOf(entries)).compose(createGzip())))
    await rm(partial, { force: true })
    await pipeline(encrypted, createWriteStream(partial, { flags: 'wx', mode: 0o600, flush: true }))
    await renameDurably(partial, file)
  } catch (error) {
    await rm(partial, { force: true })
    throw error
  }
}

async function* split(text: AsyncIterable<string>): AsyncGenerator<string> {
  let rest = ''
  for await (const chunk of text) {
    const [first, ...more] = chunk.split('\n')
    const lines = [rest + first, ...more]
    rest = lines.pop() ?? ''
    yield* lines
  }
}

/** Throws if the file is cut short or changed, but perhaps only at its end. */
export async function* readArchive(file: string, passphrase: string): AsyncGenerator<Entry> {
  const decrypter = new Decrypter()
  decrypter.addPassphrase(passphrase)
  try {
    const plain = await decrypter.decrypt(webStream((await open(file)).createReadStream()))
    const text = Readable.from(plain).compose(createGunzip()).setEncoding('utf8')
    for await (const line of split(text)) yield JSON.parse(line)
  } catch (cause) {
    const isLocked = /no identity matched/.test(describeError(cause))
    throw new UserError({
      code: 'BAD_ARCHIVE',
      message: isLocked
        ? `The passphrase does not open ${file}. Nothing was restored.`
        : `${file} is not a whole backup of a control plane (${describeError(cause)}). Nothing was restored.`,
      remedy: isLocked ? 'Give the one that it was taken with.' : 'Check its path, or use another copy.',
      cause,
    })
  }
}
