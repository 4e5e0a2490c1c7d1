// This file reads just enough of MariaDB's binary log to tell its transactions apart. mariadb-binlog cannot do that for
// a relay log, in which a transaction may be cut off, or may go on in the next file.

import { open } from 'node:fs/promises'
import { crc32 } from 'node:zlib'
import type { Gtid, GtidPosition } from './gtids.ts'

export const MAGIC = Buffer.from('\xfebin', 'latin1')
const HEADER_BYTES = 19
const CHECKSUM_BYTES = 4
const WINDOW_BYTES = 1024 * 1024
const CRC32_ALGORITHM = 1

const EVENT = {
  query: 2,
  stop: 3,
  rotate: 4,
  format: 15,
  xid: 16,
  executeLoad: 18,
  incident: 26,
  heartbeat: 27,
  xaPrepare: 38,
  checkpoint: 161,
  gtid: 162,
  gtidList: 163,
  compressedQuery: 165,
}
/** These events describe the file, and belong to no transaction. */
const OF_THE_FILE = [EVENT.stop, EVENT.rotate, EVENT.format, EVENT.heartbeat, EVENT.checkpoint, EVENT.gtidList]
const STATEMENTS = [EVENT.query, EVENT.compressedQuery, EVENT.executeLoad, EVENT.incident]
/** A GTID with this flag is followed by one statement, with no COMMIT. */
const STANDALONE = 1

export function isFormatEvent(event: Buffer): boolean {
  return event[4] === EVENT.format
}

/** The format event has a flag that changes while its file is in use, so only its choice of checksum is read. */
function isIntact(event: Buffer): boolean {
  const end = event.length - CHECKSUM_BYTES
  if (!isFormatEvent(event)) return crc32(event.subarray(0, end)) === event.readUInt32LE(end)
  if (event[end - 1] === CRC32_ALGORITHM) return true
  throw new Error('The binary log has no checksums. Set binlog_checksum back to CRC32.')
}

/** Yields a file's events in batches, from a byte on. The first event that is not whole and intact ends the file. */
export async function* readEvents(path: string, from = MAGIC.length): AsyncGenerator<Buffer[]> {
  const file = await open(path)
  try {
    const { size } = await file.stat()
    let wanted = HEADER_BYTES
    for (let position = from; position + wanted <= size; ) {
      const window = Buffer.alloc(Math.min(Math.max(wanted, WINDOW_BYTES), size - position))
      await file.read(window, 0, window.length, position)
      const events: Buffer[] = []
      let start = 0
      for (wanted = HEADER_BYTES; start + wanted <= window.length; wanted = HEADER_BYTES) {
        wanted = window.readUInt32LE(start + 9)
        if (start + wanted > window.length) break
        const event = window.subarray(start, start + wanted)
        if (wanted < HEADER_BYTES + CHECKSUM_BYTES || !isIntact(event)) {
          yield events
          return
        }
        events.push(event)
        start += wanted
      }
      position += start
      yield events
    }
  } finally {
    await file.close()
  }
}

function gtidsListedIn(event: Buffer): Gtid[] {
  // The top four bits of the count are flags.
  const count = event.readUInt32LE(HEADER_BYTES) % 2 ** 28
  return Array.from({ length: count }, (_gtid, index) => {
    const at = HEADER_BYTES + 4 + 16 * index
    const sequence = Number(event.readBigUInt64LE(at + 8))
    return { domain: event.readUInt32LE(at), server: event.readUInt32LE(at + 4), sequence }
  })
}

function isCommitOrRollback(query: Buffer): boolean {
  const databaseBytes = query.readUInt8(HEADER_BYTES + 8) + 1
  const variableBytes = query.readUInt16LE(HEADER_BYTES + 11)
  const text = query.subarray(HEADER_BYTES + 13 + variableBytes + databaseBytes, -CHECKSUM_BYTES)
  return text.length <= 'ROLLBACK'.length && ['COMMIT', 'ROLLBACK'].includes(text.toString('latin1'))
}

export type EventRole = 'begin' | 'middle' | 'end' | 'none'

/** Follows a log event by event. Its position includes only whole transactions. */
export class TransactionTracker {
  /** When the statement that committed the latest transaction began. The log has only whole seconds. */
  time = 0
  private open: { gtid: Gtid; isStandalone: boolean } | undefined

  constructor(readonly position: GtidPosition) {}

  /** Returns the part that the event has in a transaction. */
  take(event: Buffer): EventRole {
    const type = event.readUInt8(4)
    if (type === EVENT.gtid) return this.begin(event)
    if (type === EVENT.gtidList) for (const gtid of gtidsListedIn(event)) this.position.advance(gtid)
    if (!this.open || OF_THE_FILE.includes(type)) return 'none'
    const isEnd = this.open.isStandalone
      ? STATEMENTS.includes(type)
      : type === EVENT.xid || type === EVENT.xaPrepare || (type === EVENT.query && isCommitOrRollback(event))
    if (!isEnd) return 'middle'
    this.position.advance(this.open.gtid)
    this.open = undefined
    return 'end'
  }

  private begin(event: Buffer): EventRole {
    const gtid = {
      server: event.readUInt32LE(5),
      sequence: Number(event.readBigUInt64LE(HEADER_BYTES)),
      domain: event.readUInt32LE(HEADER_BYTES + 8),
    }
    this.open = { gtid, isStandalone: Boolean(event.readUInt8(HEADER_BYTES + 12) & STANDALONE) }
    this.time = event.readUInt32LE(0) * 1000
    return 'begin'
  }
}
