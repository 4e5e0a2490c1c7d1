// PostgreSQL keeps its log in segments of equal size. A segment's name holds its timeline and its place in the log.

import { open, readdir } from 'node:fs/promises'
import { endianness } from 'node:os'
import { join } from 'node:path'
import { unlessMissing } from '#runtime/system/files'

export const SEGMENT_BYTES = 16 * 1024 * 1024
const SEGMENTS_PER_LOG = 2 ** 32 / SEGMENT_BYTES
/** pg_receivewal adds this to the name of the segment that it is filling. */
export const PARTIAL = '.partial'
const SEGMENT_FILE = /^([0-9A-F]{8})([0-9A-F]{8})([0-9A-F]{8})(?:\.partial)?$/
const HISTORY_FILE = /^[0-9A-F]{8}\.history$/
/** The header of a page says at this place where in the log the page belongs. */
const PAGE_ADDRESS_AT = 8

export interface Segment {
  path: string
  timeline: number
  /** The offset of its first byte in the log. */
  start: number
}

function hex(value: number): string {
  return value.toString(16).toUpperCase()
}

export function startOfSegment(offset: number): number {
  return offset - (offset % SEGMENT_BYTES)
}

export function segmentName({ timeline, start }: Omit<Segment, 'path'>): string {
  const number = Math.floor(start / SEGMENT_BYTES)
  const parts = [timeline, Math.floor(number / SEGMENTS_PER_LOG), number % SEGMENTS_PER_LOG]
  return parts.map((part) => hex(part).padStart(8, '0')).join('')
}

/** Returns undefined if the file is no segment. */
export function parseSegmentName(name: string): Omit<Segment, 'path'> | undefined {
  const [timeline, log, number] = (SEGMENT_FILE.exec(name)?.slice(1) ?? []).map((part) => Number.parseInt(part, 16))
  if (timeline === undefined || log === undefined || number === undefined) return undefined
  return { timeline, start: (log * SEGMENTS_PER_LOG + number) * SEGMENT_BYTES }
}

export function withoutPartial(path: string): string {
  return path.endsWith(PARTIAL) ? path.slice(0, -PARTIAL.length) : path
}

export function isHistoryName(name: string): boolean {
  return HISTORY_FILE.test(name)
}

/** Writes an offset as PostgreSQL does, for example `0/1A2B3C4`. */
export function formatLsn(offset: number): string {
  return `${hex(Math.floor(offset / 2 ** 32))}/${hex(offset % 2 ** 32)}`
}

export function parseLsn(text: string): number {
  const [, high, low] = /^([0-9A-F]{1,8})\/([0-9A-F]{1,8})$/.exec(text) ?? []
  if (!high || !low) throw new Error(`${JSON.stringify(text)} is no place in a log`)
  return Number.parseInt(high, 16) * 2 ** 32 + Number.parseInt(low, 16)
}

async function namesIn(folder: string): Promise<string[]> {
  return ((await unlessMissing(readdir(folder))) ?? []).sort()
}

/** Lists the files that say where each timeline has forked from its parent, oldest first. */
export async function listHistories(folder: string): Promise<string[]> {
  return (await namesIn(folder)).filter(isHistoryName)
}

/** Lists a folder's segments in the order of the log. Where timelines overlap, the latest one counts. */
export async function listSegments(folder: string): Promise<Segment[]> {
  const byStart = new Map<number, Segment>()
  for (const name of await namesIn(folder)) {
    const parsed = parseSegmentName(name)
    if (parsed) byStart.set(parsed.start, { ...parsed, path: join(folder, name) })
  }
  return [...byStart.values()].sort((a, b) => a.start - b.start)
}

/** A segment that has been made or recycled for later use does not begin with its own address yet. */
async function isBegun({ path, start }: Segment): Promise<boolean> {
  // The receiver may have completed a partial segment since it was listed.
  const handle = (await unlessMissing(open(path))) ?? (await unlessMissing(open(withoutPartial(path))))
  if (!handle) return false
  try {
    const { buffer, bytesRead } = await handle.read(Buffer.alloc(8), 0, 8, PAGE_ADDRESS_AT)
    const address = endianness() === 'LE' ? buffer.readBigUInt64LE() : buffer.readBigUInt64BE()
    return bytesRead === 8 && address === BigInt(start)
  } finally {
    await handle.close()
  }
}

/** Lists the segments that hold any of the log from an offset on. */
export async function begunSegments(folder: string, offset = 0): Promise<Segment[]> {
  const found: Segment[] = []
  for (const segment of await listSegments(folder)) {
    if (segment.start >= startOfSegment(offset) && (await isBegun(segment))) found.push(segment)
  }
  return found
}

/** Lists the segments that hold the log from an offset on, up to the first one that is missing. */
export async function segmentsFrom(folder: string, offset: number): Promise<Segment[]> {
  const segments = await begunSegments(folder, offset)
  return segments.filter(({ start }, index) => start === startOfSegment(offset) + index * SEGMENT_BYTES)
}
