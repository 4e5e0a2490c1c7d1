import { open, readdir } from 'node:fs/promises'
import { join } from 'node:path'
import { unlessMissing } from '#runtime/system/files'
import type { LogQuery, Logs } from '#types/logs'

const MAX_READ_BYTES = 256 * 1024
const MAX_REPLY_BYTES = 4 * 1024 * 1024
const DEFAULT_LINES = 100

/** A position names its file by the inode, because a rotation changes the file's name and keeps its inode. */
type Position = [inode: number, offset: number]

interface Piece {
  bytes: Buffer
  end: Position
}

/**
 * Reads a piece of a file. `start` gets the inode and the size, and returns an offset, or undefined for the wrong file.
 */
async function readPiece(
  path: string,
  start: (inode: number, size: number) => number | undefined,
): Promise<Piece | undefined> {
  const file = await unlessMissing(open(path))
  if (!file) return undefined
  try {
    const { ino, size } = await file.stat()
    const position = start(ino, size)
    if (position === undefined) return undefined
    const buffer = Buffer.alloc(Math.max(0, Math.min(MAX_READ_BYTES, size - position)))
    const { bytesRead } = await file.read({ buffer, position })
    return { bytes: buffer.subarray(0, bytesRead), end: [ino, position + bytesRead] }
  } finally {
    await file.close()
  }
}

export async function lastLines(path: string, count: number): Promise<{ text: string; end?: Position }> {
  const tail = (file: string): Promise<Piece | undefined> =>
    readPiece(file, (_inode, size) => Math.max(0, size - MAX_READ_BYTES))
  const [older, current] = await Promise.all([tail(`${path}.1`), tail(path)])
  const isWhole = current?.bytes.length === current?.end[1]
  const all = Buffer.concat([
    (isWhole && older?.bytes) || Buffer.alloc(0),
    current?.bytes ?? Buffer.alloc(0),
  ]).toString()
  const lines = all.split(/(?<=\n)/)
  return { text: lines.slice(Math.max(0, lines.length - count)).join(''), end: current?.end }
}

/** Reads on from a position. The text stops at a line end where there is one, so that no line or character is cut. */
async function linesAfter(path: string, [inode, offset]: Position): Promise<{ text: string; end?: Position }> {
  const rotated = await readPiece(`${path}.1`, (own, size) => (own === inode && size > offset ? offset : undefined))
  const piece = rotated ?? (await readPiece(path, (own, size) => (own === inode && size >= offset ? offset : 0)))
  if (!piece) return { text: '' }
  const { bytes, end } = piece
  const length = bytes.lastIndexOf('\n') + 1 || bytes.length
  return { text: bytes.toString('utf8', 0, length), end: [end[0], end[1] - (bytes.length - length)] }
}

function parseCursor(cursor: string): Map<string, Position> {
  const entries = cursor.split(',').map((entry) => /^(.+):(\d{1,20}):(\d{1,15})$/.exec(entry) ?? [])
  return new Map(entries.map(([, name = '', inode, offset]) => [name, [Number(inode), Number(offset)]]))
}

/** Returns the last lines of each log in a folder, or all that follows the cursor `after`, with the next cursor. */
export async function readLogs(folder: string, { after, lines = DEFAULT_LINES }: LogQuery): Promise<Logs> {
  const names = ((await unlessMissing(readdir(folder))) ?? []).filter((name) => name.endsWith('.log')).sort()
  const positions = parseCursor(after ?? '')
  const items: Logs['items'] = []
  const cursor: string[] = []
  let room = MAX_REPLY_BYTES
  for (const name of names) {
    const path = join(folder, name)
    const known = positions.get(name) ?? [0, 0]
    const reading = after === undefined ? () => lastLines(path, lines) : () => linesAfter(path, known)
    const { text, end = known } = room > 0 ? await reading() : { text: '' }
    room -= text.length
    if (text) items.push({ source: name.slice(0, -'.log'.length).replace('.', '/'), text })
    cursor.push([name, ...end].join(':'))
  }
  return { cursor: cursor.join(','), items }
}
