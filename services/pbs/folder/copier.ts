import { chmodSync, existsSync, linkSync, mkdirSync, renameSync, rmdirSync, rmSync, unlinkSync } from 'node:fs'
import { errorCode, UserError } from '#runtime/errors'
import { describeFailure, runOrFail, runProgram } from '#runtime/system/programs'
import { STEP_LIMIT_MS } from '#types/resilience'
import { makeWritable, PATH_ENCODING, parentOf, pathIn } from '../files/paths.ts'
import { NS_PER_SECOND } from '../files/stamps.ts'
import { NANOSECOND_TIMES } from '../transfer/rsync-options.ts'
import {
  type FolderScan,
  namesOfFiles,
  type ScanEntry,
  type ScanFilter,
  scanEntry,
  scanFolder,
  skippedAs,
} from './scan.ts'
import type { StampCache } from './stamp-cache.ts'

/** rsync's statuses for "some files were not transferred" and "some files vanished". */
const INCOMPLETE = /^exited with status 2[34]$/

export interface CopyResult {
  /** The files and links whose copy may not be what the scan saw. */
  missed: string[]
  /** The error of rsync, if it left out some files. */
  rsyncError?: UserError
}

export interface CopierOptions {
  from: string
  to: string
  cache: StampCache
  /** Selects the paths in `to` that the copier looks at. The others are left alone. */
  filter: ScanFilter
}

function hasTimeOf(source: ScanEntry, copy: ScanEntry): boolean {
  // The copy may lie on a file system that keeps no fractions.
  return copy.mtimeNs === source.mtimeNs || copy.mtimeNs === source.mtimeNs - (source.mtimeNs % NS_PER_SECOND)
}

function hasSameMetadata(source: ScanEntry, copy: ScanEntry | undefined): boolean {
  if (copy?.kind !== source.kind || copy.target !== source.target || !hasTimeOf(source, copy)) return false
  return source.kind === 'file' ? copy.size === source.size : copy.mode === source.mode
}

/** Makes one folder a copy of another. It finds changes by stamps, since rsync's test of size and mtime misses some. */
export class Copier {
  /** The latest scan of the copy. */
  copy: FolderScan
  /** The folders whose time or mode this update has disturbed. */
  private readonly touched = new Set<string>()

  constructor(private readonly options: CopierOptions) {
    mkdirSync(options.to, { recursive: true })
    this.copy = scanFolder(options.to, options.filter)
  }

  /** Says whether the copy of a file was made when the file had this stamp, and has not changed since. */
  isCurrent(path: string, stamp: string): boolean {
    return this.options.cache.copies.get(path) === `${stamp} ${this.copy.entries.get(path)?.stamp}`
  }

  /** Brings the copy up to date. `isKept` selects the paths that stay in the copy though the source lacks them. */
  async update(source: FolderScan, isKept: (path: string) => boolean): Promise<CopyResult> {
    this.unlockFolders(source)
    const isStale = (path: string): boolean => !this.isCurrent(path, source.entries.get(path)?.stamp ?? '')
    // rsync links only the names that it is given together.
    const staleFiles = namesOfFiles(source).filter((names) => names.some(isStale))
    const stale = new Set(staleFiles.flat())
    const before = this.copy

    this.removeExtra(source, isKept)
    const wanted: string[] = []
    for (const names of staleFiles) {
      const snapshot = source.entries.get(names[0] ?? '')?.snapshot
      if (snapshot) this.placeSnapshot(snapshot, names)
      else for (const name of names) wanted.push(name)
    }
    for (const [path, entry] of source.entries) {
      if (path === '.' || entry.kind === 'file' || entry.kind === 'special') continue
      if (this.touched.has(path) || !hasSameMetadata(entry, before.entries.get(path))) wanted.push(path)
    }
    const rsyncError = wanted.length > 0 ? await this.transfer(wanted) : undefined
    await this.copyTopMetadata(source)
    if (wanted.length > 0 || this.touched.size > 0) this.copy = scanFolder(this.options.to, this.options.filter)
    this.touched.clear()
    return { missed: this.recordCopies(source, stale, before), rsyncError }
  }

  private locationOf(path: string): Buffer {
    return pathIn(this.options.to, path)
  }

  /** Makes sure that a folder of the copy exists, and that its names can be changed. */
  private prepareFolder(folder: string): void {
    if (this.touched.has(folder)) return
    if (!existsSync(this.locationOf(folder))) {
      this.prepareFolder(parentOf(folder))
      mkdirSync(this.locationOf(folder))
    }
    makeWritable(this.locationOf(folder))
    this.touched.add(folder)
  }

  /** Makes unreadable folders of the copy accessible, since a folder that cannot be listed cannot be updated. */
  private unlockFolders(source: FolderScan): void {
    const locked = skippedAs('unreadable', this.copy).filter((path) => source.entries.has(path))
    for (const path of locked) {
      this.prepareFolder(parentOf(path))
      if (scanEntry(this.options.to, path).kind === 'folder') this.prepareFolder(path)
    }
    if (locked.length > 0) this.copy = scanFolder(this.options.to, this.options.filter)
  }

  private removeExtra(source: FolderScan, isKept: (path: string) => boolean): void {
    for (const [path, { kind }] of [...this.copy.entries].reverse()) {
      const wanted = source.entries.get(path)
      if (wanted ? wanted.kind === kind : isKept(path)) continue
      this.prepareFolder(parentOf(path))
      if (kind !== 'folder') unlinkSync(this.locationOf(path))
      else if (wanted) rmSync(this.locationOf(path), { recursive: true })
      else this.removeIfEmpty(path)
    }
  }

  private removeIfEmpty(folder: string): void {
    try {
      rmdirSync(this.locationOf(folder))
    } catch (error) {
      if (errorCode(error) !== 'ENOTEMPTY') throw error
    }
  }

  private placeSnapshot(snapshot: string, names: string[]): void {
    for (const name of names) {
      const link = `${snapshot}.link`
      this.prepareFolder(parentOf(name))
      linkSync(snapshot, link)
      renameSync(link, this.locationOf(name))
    }
    unlinkSync(snapshot)
  }

  private async transfer(paths: string[]): Promise<UserError | undefined> {
    const { from, to } = this.options
    this.prepareFolder('.')
    const options = ['-lHptS', NANOSECOND_TIMES, '--ignore-times', '--from0', '--files-from=-']
    const input = Buffer.from(paths.map((path) => `${path}\0`).join(''), PATH_ENCODING)
    const outcome = await runProgram(['rsync', ...options, `${from}/`, `${to}/`], { input, timeoutMs: STEP_LIMIT_MS })
    if (!outcome.failure) return undefined
    const rsyncError = new UserError({ code: 'PROGRAM_FAILED', message: describeFailure('rsync', outcome) })
    if (INCOMPLETE.test(outcome.failure)) return rsyncError
    throw rsyncError
  }

  /** Copies the mode and time of the top folder without rsync, which would copy all that the folder holds. */
  private async copyTopMetadata(source: FolderScan): Promise<void> {
    const { from, to } = this.options
    const top = source.entries.get('.')
    const copy = scanEntry(to, '.')
    if (!top || hasSameMetadata(top, copy)) return
    if (copy.mode !== top.mode) chmodSync(to, top.mode)
    await runOrFail('touch', ['touch', '-m', `--reference=${from}`, to], { timeoutMs: STEP_LIMIT_MS })
  }

  /** Records the stamps of the copied files in the cache, and returns the paths that were not copied. */
  private recordCopies(source: FolderScan, stale: Set<string>, before: FolderScan): string[] {
    const copies = new Map<string, string>()
    const missed: string[] = []
    for (const [path, entry] of source.entries) {
      const copy = this.copy.entries.get(path)
      if (entry.kind === 'link' && !hasSameMetadata(entry, copy)) missed.push(path)
      if (entry.kind !== 'file') continue
      const isRenewed = copy?.inode !== before.entries.get(path)?.inode && hasSameMetadata(entry, copy)
      if (copy && (!stale.has(path) || entry.snapshot || isRenewed)) copies.set(path, `${entry.stamp} ${copy.stamp}`)
      else missed.push(path)
    }
    this.options.cache.copies = copies
    return missed
  }
}
