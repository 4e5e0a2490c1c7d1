import { chmodSync, existsSync, linkSync, mkdirSync, renameSync, rmdirSync, rmSync, unlinkSync } from 'node:fs'
import { errorCode, UserError } from '#runtime/errors'
import { describeFailure, runOrFail, runProgram } from '#runtime/system/programs'
import { STEP_LIMIT_MS } from '#types/resilience'
import { BYTES, makeWritable, parentOf, pathIn } from '../files/paths.ts'
import { NS_PER_SECOND } from '../files/stamps.ts'
import { FINE_TIMES } from '../transfer/rsync-options.ts'
import { type Entry, namesOfFiles, readEntry, type Scope, scan, skippedAs, type Tree } from './scan.ts'
import type { StampCache } from './stamp-cache.ts'

/** rsync's statuses for "some files were not transferred" and "some files vanished". */
const INCOMPLETE = /^exited with status 2[34]$/

export interface Update {
  /** The files and links whose copy may not be what the scan saw. */
  missed: string[]
  /** What rsync said, if it left out some files. */
  complaint?: UserError
}

export interface CopierOptions {
  from: string
  to: string
  cache: StampCache
  /** What of `to` is looked at. The rest is left alone. */
  scope: Scope
}

function hasTimeOf(source: Entry, copy: Entry): boolean {
  // The copy may lie on a file system that keeps no fractions.
  return copy.mtimeNs === source.mtimeNs || copy.mtimeNs === source.mtimeNs - (source.mtimeNs % NS_PER_SECOND)
}

function looksLike(source: Entry, copy: Entry | undefined): boolean {
  if (copy?.kind !== source.kind || copy.target !== source.target || !hasTimeOf(source, copy)) return false
  return source.kind === 'file' ? copy.size === source.size : copy.mode === source.mode
}

/** Makes one folder a copy of another. It decides by stamps what has changed, which rsync would by size and mtime. */
export class Copier {
  copy: Tree
  /** The folders whose time or mode this update has disturbed. */
  private readonly touched = new Set<string>()

  constructor(private readonly options: CopierOptions) {
    mkdirSync(options.to, { recursive: true })
    this.copy = scan(options.to, options.scope)
  }

  /** Whether the copy of a file was made when it had this stamp, and has not changed since. */
  isCurrent(path: string, stamp: string): boolean {
    return this.options.cache.copies.get(path) === `${stamp} ${this.copy.entries.get(path)?.stamp}`
  }

  /** `isKept` names what stays in the copy though the source lacks it. */
  async update(source: Tree, isKept: (path: string) => boolean): Promise<Update> {
    this.unlock(source)
    const isStale = (path: string): boolean => !this.isCurrent(path, source.entries.get(path)?.stamp ?? '')
    // rsync links only the names that it is given together.
    const staleFiles = namesOfFiles(source).filter((names) => names.some(isStale))
    const stale = new Set(staleFiles.flat())
    const before = this.copy

    this.removeExtra(source, isKept)
    const wanted: string[] = []
    for (const names of staleFiles) {
      const snapshot = source.entries.get(names[0] ?? '')?.snapshot
      if (snapshot) this.place(snapshot, names)
      else for (const name of names) wanted.push(name)
    }
    for (const [path, entry] of source.entries) {
      if (path === '.' || entry.kind === 'file' || entry.kind === 'special') continue
      if (this.touched.has(path) || !looksLike(entry, before.entries.get(path))) wanted.push(path)
    }
    const complaint = wanted.length > 0 ? await this.transfer(wanted) : undefined
    await this.finishTop(source)
    if (wanted.length > 0 || this.touched.size > 0) this.copy = scan(this.options.to, this.options.scope)
    this.touched.clear()
    return { missed: this.record(source, stale, before), complaint }
  }

  private at(path: string): Buffer {
    return pathIn(this.options.to, path)
  }

  /** Makes sure that a folder of the copy exists, and that its names can be changed. */
  private open(folder: string): void {
    if (this.touched.has(folder)) return
    if (!existsSync(this.at(folder))) {
      this.open(parentOf(folder))
      mkdirSync(this.at(folder))
    }
    makeWritable(this.at(folder))
    this.touched.add(folder)
  }

  /** What cannot be listed cannot be brought up to date. */
  private unlock(source: Tree): void {
    const locked = skippedAs('unreadable', this.copy).filter((path) => source.entries.has(path))
    for (const path of locked) {
      this.open(parentOf(path))
      if (readEntry(this.options.to, path).kind === 'folder') this.open(path)
    }
    if (locked.length > 0) this.copy = scan(this.options.to, this.options.scope)
  }

  private removeExtra(source: Tree, isKept: (path: string) => boolean): void {
    for (const [path, { kind }] of [...this.copy.entries].reverse()) {
      const wanted = source.entries.get(path)
      if (wanted ? wanted.kind === kind : isKept(path)) continue
      this.open(parentOf(path))
      if (kind !== 'folder') unlinkSync(this.at(path))
      else if (wanted) rmSync(this.at(path), { recursive: true })
      else this.removeIfEmpty(path)
    }
  }

  private removeIfEmpty(folder: string): void {
    try {
      rmdirSync(this.at(folder))
    } catch (error) {
      if (errorCode(error) !== 'ENOTEMPTY') throw error
    }
  }

  private place(snapshot: string, names: string[]): void {
    for (const name of names) {
      const link = `${snapshot}.link`
      this.open(parentOf(name))
      linkSync(snapshot, link)
      renameSync(link, this.at(name))
    }
    unlinkSync(snapshot)
  }

  private async transfer(paths: string[]): Promise<UserError | undefined> {
    const { from, to } = this.options
    this.open('.')
    const options = ['-lHptS', FINE_TIMES, '--ignore-times', '--from0', '--files-from=-']
    const input = Buffer.from(paths.map((path) => `${path}\0`).join(''), BYTES)
    const outcome = await runProgram(['rsync', ...options, `${from}/`, `${to}/`], { input, timeoutMs: STEP_LIMIT_MS })
    if (!outcome.failure) return undefined
    const complaint = new UserError({ code: 'PROGRAM_FAILED', message: describeFailure('rsync', outcome) })
    if (INCOMPLETE.test(outcome.failure)) return complaint
    throw complaint
  }

  /** Given the top folder, rsync would copy all that it holds. */
  private async finishTop(source: Tree): Promise<void> {
    const { from, to } = this.options
    const top = source.entries.get('.')
    const copy = readEntry(to, '.')
    if (!top || looksLike(top, copy)) return
    if (copy.mode !== top.mode) chmodSync(to, top.mode)
    await runOrFail('touch', ['touch', '-m', `--reference=${from}`, to], { timeoutMs: STEP_LIMIT_MS })
  }

  /** Returns what cannot be recorded as copied. */
  private record(source: Tree, stale: Set<string>, before: Tree): string[] {
    const copies = new Map<string, string>()
    const missed: string[] = []
    for (const [path, entry] of source.entries) {
      const copy = this.copy.entries.get(path)
      if (entry.kind === 'link' && !looksLike(entry, copy)) missed.push(path)
      if (entry.kind !== 'file') continue
      const isRenewed = copy?.inode !== before.entries.get(path)?.inode && looksLike(entry, copy)
      if (copy && (!stale.has(path) || entry.snapshot || isRenewed)) copies.set(path, `${entry.stamp} ${copy.stamp}`)
      else missed.push(path)
    }
    this.options.cache.copies = copies
    return missed
  }
}
