import { join } from 'node:path'
import { errorCode } from '#runtime/errors'
import { pathIn, showPaths } from '../files/paths.ts'
import { outlastTick } from '../files/stamps.ts'
import type { Copier } from './copier.ts'
import { type Entry, hasVanished, isDenied, namesOfFiles, readEntry, type Tree } from './scan.ts'
import { isDatabase, lastCommitOf, SIDE_FILES, takeSnapshot } from './sqlite.ts'
import type { StampCache } from './stamp-cache.ts'

export interface DatabasesOptions {
  data: string
  /** A folder for the snapshots, on the file system of the backup folder. */
  scratch: string
  cache: StampCache
  copier: Copier
}

/** The SQLite databases of one export. They are known by their first bytes, whatever their names are. */
export class Databases {
  /** By inode, the stamp under which each was copied. It may go on changing, since one snapshot is enough. */
  private readonly copied = new Map<string, string>()
  /** The inodes of those that SQLite cannot read now. They are copied as plain files, with their journal or log. */
  private readonly unavailable = new Set<string>()
  private snapshots = 0

  constructor(private readonly options: DatabasesOptions) {}

  /** Puts a snapshot in the place of each database and its side files. It also finds the files that cannot be read. */
  async substitute(source: Tree): Promise<void> {
    const { cache } = this.options
    const found = namesOfFiles(source).filter((names) => this.recognise(source, names))
    const databases = new Map<string, string | null>()
    for (const names of found) {
      const damage = await this.substituteOne(source, names)
      for (const name of names) databases.set(name, damage)
    }
    cache.databases = databases
  }

  warnings(): string[] {
    return [...this.options.cache.databases].flatMap(([path, damage]) => {
      const remedy = 'It is backed up as it is. Repair it with ".recover" in sqlite3, or restore an older backup.'
      return damage ? [`The SQLite database ${showPaths([path])} is damaged (${damage}). ${remedy}`] : []
    })
  }

  private recognise(source: Tree, names: string[]): boolean {
    const { data, cache, copier } = this.options
    const [path = ''] = names
    const stamp = source.entries.get(path)?.stamp ?? ''
    if (!cache.databases.has(path) && copier.isCurrent(path, stamp)) return false
    try {
      return isDatabase(pathIn(data, path))
    } catch (error) {
      if (hasVanished(error)) return false
      if (!isDenied(error)) throw error
      for (const name of names) {
        source.entries.delete(name)
        source.skipped.set(name, 'unreadable')
      }
      return false
    }
  }

  /** They are looked for on disk, since they count even if they are excluded. */
  private journalsOf(path: string): Map<string, Entry> {
    const journals = new Map<string, Entry>()
    for (const name of [`${path}-wal`, `${path}-journal`]) {
      try {
        journals.set(name, readEntry(this.options.data, name))
      } catch (error) {
        if (!hasVanished(error) && !isDenied(error) && errorCode(error) !== 'ENAMETOOLONG') throw error
      }
    }
    return journals
  }

  /** Returns its damage. */
  private async substituteOne(source: Tree, names: string[]): Promise<string | null> {
    const { data, scratch, cache, copier } = this.options
    // Of several names, the one that its program uses has the side files.
    const path = names.find((name) => this.journalsOf(name).size > 0) ?? names[0] ?? ''
    const entry = source.entries.get(path)
    if (!entry) return null
    const journals = this.journalsOf(path)
    // Not their ctime, which SQLite changes whenever root opens them.
    const journalStamps = [...journals.values()].map(({ size, mtimeNs }) => `${size}:${mtimeNs}`)
    const present = [entry.stamp, ...journalStamps, lastCommitOf(pathIn(data, path))].join('+')
    const isCopied = (stamp = ''): boolean => names.every((name) => copier.isCurrent(name, stamp))
    const stamp = [this.copied.get(entry.inode), present].find(isCopied)
    let damage = cache.databases.get(path) ?? null

    if (stamp) {
      this.replace(source, names, { ...entry, stamp })
    } else if (!this.unavailable.has(entry.inode)) {
      const snapshot = join(scratch, String(this.snapshots++))
      for (const { ctimeNs } of [entry, ...journals.values()]) await outlastTick(ctimeNs)
      const result = await takeSnapshot(pathIn(data, path), snapshot)
      damage = result.damage ?? null
      if (result.isTaken) this.replace(source, names, { ...entry, stamp: present, snapshot })
      else this.unavailable.add(entry.inode)
    }
    if (this.unavailable.has(entry.inode)) this.include(source, journals)
    // This is only an index of the log, which SQLite makes again.
    this.leaveOut(source, `${path}-shm`)
    return damage
  }

  private replace(source: Tree, names: string[], entry: Entry): void {
    this.copied.set(entry.inode, entry.stamp)
    for (const name of names) {
      source.entries.set(name, entry)
      for (const ending of SIDE_FILES) this.leaveOut(source, name + ending)
    }
  }

  private include({ entries, skipped }: Tree, journals: Map<string, Entry>): void {
    for (const [path, journal] of journals) {
      if (journal.kind === 'file' && skipped.get(path) === 'excluded') entries.set(path, journal)
    }
  }

  private leaveOut({ entries }: Tree, path: string): void {
    if (entries.get(path)?.kind === 'file') entries.delete(path)
  }
}
