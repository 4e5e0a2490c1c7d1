import { chmodSync, existsSync, readSync, rmSync, statSync, symlinkSync, utimesSync } from 'node:fs'
import SQLite from 'better-sqlite3'
import { describeError, errorCode } from '#runtime/errors'
import { findSqliteAddon } from '#runtime/installation'
import { runOrFail } from '#runtime/system/programs'
import { SECOND } from '#runtime/time'
import { STEP_LIMIT_MS } from '#types/resilience'
import { stampOf } from '../files/stamps.ts'
import { withOpenFile } from './scan.ts'

// See "Database File Format" and "How To Corrupt An SQLite Database File" in SQLite's documentation.

const MAGIC = Buffer.from('SQLite format 3\0')
/** This covers the needed part of a database's header, and the whole header of a log's index. */
const HEADER_BYTES = 48
const READ_VERSION_OFFSET = 19
const WAL_VERSION = 2
const ALL_PAGES = 2 ** 31 - 1

const LOCK_TIMEOUT_MS = 5 * SECOND
/** SQLite's own waits grow to 100 ms, and would miss the gaps between the transactions of a busy writer. */
const LOCK_ATTEMPT_MS = 3

/** The endings of the files that SQLite keeps beside a database. */
export const SIDE_FILES = ['-wal', '-shm', '-journal']

export interface SqliteSnapshotResult {
  /** This is false if SQLite cannot read the database now. */
  isTaken: boolean
  damage?: string
}

function headerOf(location: Buffer): Buffer {
  const header = Buffer.alloc(HEADER_BYTES)
  withOpenFile(location, (descriptor) => readSync(descriptor, header, 0, header.length, 0))
  return header
}

export function isSqliteDatabase(location: Buffer): boolean {
  return headerOf(location).subarray(0, MAGIC.length).equals(MAGIC)
}

/**
 * Returns the header of the log's index, which changes with each commit. That can be long after the log was written.
 */
export function lastCommitOf(location: Buffer): string {
  try {
    return headerOf(Buffer.concat([location, Buffer.from('-shm')])).toString('base64')
  } catch {
    return ''
  }
}

function connect(path: string, readonly: boolean): SQLite.Database {
  return new SQLite(path, { nativeBinding: findSqliteAddon(), readonly, fileMustExist: true, timeout: LOCK_ATTEMPT_MS })
}

function isDamage(error: unknown): boolean {
  return /^SQLITE_(CORRUPT|NOTADB)/.test(errorCode(error) ?? '')
}

/** Takes a read lock. Until the connection closes, a writer either waits or writes to the log. */
function beginReading(db: SQLite.Database): void {
  const deadline = performance.now() + LOCK_TIMEOUT_MS
  db.exec('begin')
  for (;;) {
    try {
      db.pragma('schema_version')
      return
    } catch (error) {
      if (!errorCode(error)?.startsWith('SQLITE_BUSY') || performance.now() > deadline) throw error
    }
  }
}

/** Copies in another process, since this process would lose its lock on closing the file. */
async function copyBytes(from: string, to: string): Promise<void> {
  await runOrFail('cp', ['cp', '--preserve=mode,timestamps', from, to], { timeoutMs: STEP_LIMIT_MS })
}

/**
 * Copies a database in WAL mode that has no log, and so is not open anywhere. Opening it would leave a log in the
 * service's folder. Returns false if the database is of another kind, or changed meanwhile.
 */
async function copyIfClosed(location: Buffer, log: Buffer, alias: string, into: string): Promise<boolean> {
  const stamp = (): string => stampOf(statSync(location, { bigint: true }))
  const before = stamp()
  if (existsSync(log) || headerOf(location)[READ_VERSION_OFFSET] !== WAL_VERSION) return false
  await copyBytes(alias, into)
  return !existsSync(log) && stamp() === before
}

async function copyUnderLock(location: Buffer, log: Buffer, alias: string, into: string): Promise<void> {
  rmSync(into, { force: true })
  const db = connect(alias, true)
  try {
    beginReading(db)
    if (!existsSync(log)) return await copyBytes(alias, into)
    const { mode, atime, mtimeMs } = statSync(location)
    const changedAt = Math.max(mtimeMs, statSync(log).mtimeMs)
    await db.backup(into, { progress: () => ALL_PAGES })
    chmodSync(into, mode)
    utimesSync(into, atime, changedAt / SECOND)
  } finally {
    db.close()
  }
}

function findDamage(path: string): string | undefined {
  const db = connect(path, false)
  try {
    db.pragma('ignore_check_constraints = on')
    const finding = String(db.pragma('quick_check(1)', { simple: true }))
    return finding === 'ok' ? undefined : finding.split('\n').at(-1)
  } catch (error) {
    // The schema may need a collation or a module that only its own program has.
    return isDamage(error) ? describeError(error) : undefined
  } finally {
    db.close()
  }
}

/** Writes all that a database has committed to one new file, while its program goes on using it. */
export async function takeSqliteSnapshot(location: Buffer, into: string): Promise<SqliteSnapshotResult> {
  const log = Buffer.concat([location, Buffer.from('-wal')])
  // The driver takes only names that are text. SQLite follows the link, and finds the log beside its target.
  const alias = `${into}.source`
  symlinkSync(location, alias)
  try {
    if (!(await copyIfClosed(location, log, alias, into))) await copyUnderLock(location, log, alias, into)
    return { isTaken: true, damage: findDamage(into) }
  } catch (error) {
    // A failure that is not the database's own, such as a full disk, will also fail the plain copy of its files.
    return { isTaken: false, damage: isDamage(error) ? describeError(error) : undefined }
  }
}
