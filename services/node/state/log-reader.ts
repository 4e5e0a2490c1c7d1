import { appendFileSync } from 'node:fs'
import { open, readdir, rm, stat } from 'node:fs/promises'
import { join } from 'node:path'
import { isClockSettled } from '#runtime/system/clock'
import { unlessMissing } from '#runtime/system/files'
import { rotateAbove } from '#runtime/system/log-files'
import { DAY } from '#runtime/time'
import type { LogQuery, Logs } from '#types/logs'

const PROFILE_LOG_BYTES = 1024 * 1024
const MAX_READ_BYTES = 256 * 1024
const MAX_REPLY_BYTES = 4 * 1024 * 1024
const DEFAULT_LINES = 100
const KEPT_AFTER_REMOVAL_MS = 7 * DAY
const PROFILE_LOG = 'profile.log'

/** A file is known by its inode, which a rotation takes along to the older name. */
type Position = [inode: number, offset: number]

/** The agent's own account of a partition: its profile's output, and its failing promises. */
export function appendToProfileLog(folder: string, text: string): void {
  const path = join(folder, PROFILE_LOG)
  try {
    rotateAbove(path, PROFILE_LOG_BYTES)
    appendFileSync(path, text, { mode: 0o600 })
  } catch {
    // A full disk must not fail the work that is being logged.
  }
}

export function noteInProfileLog(folder: string, text: string): void {
  appendToProfileLog(folder, `[slapstack ${new Date().toISOString().replace(/\.\d+/, '')}] ${text}\n`)
}

/** Deletes the logs of executables that the profile has dropped, once they have been silent for a week. */
export async function pruneLogs(folder: string, inUse: readonly string[]): Promise<void> {
  if (!isClockSettled()) return
  const kept = new Set([join(folder, PROFILE_LOG), ...inUse].flatMap((path) => [path, `${path}.1`]))
  for (const path of (await readdir(folder)).map((name) => join(folder, name))) {
    if (!kept.has(path) && Date.now() - (await stat(path)).mtimeMs > KEPT_AFTER_REMOVAL_MS) await rm(path)
  }
}

interface Piece {
  bytes: Buffer
  end: Position
}

/** `start` says where to begin, given the file's inode and size, or that it is not the wanted file. */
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

/** Ends at a line end where there is one, so that no line or character is cut. */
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
