import { join } from 'node:path'
import { errorCode } from '#runtime/errors'
import { formatPaths, pathIn } from '../files/paths.ts'
import { waitForNextTick } from '../files/stamps.ts'
import type { Copier } from './copier.ts'
import { type FolderScan, hasVanished, isAccessDenied, namesOfFiles, type ScanEntry, scanEntry } from './scan.ts'
import { isSqliteDatabase, lastCommitOf, SIDE_FILES, takeSqliteSnapshot } from './sqlite.ts'
import type { StampCache } from './stamp-cache.ts'

export interface SqliteSnapshotsOptions {
  data: string
  /** A folder for the snapshots, on the file system of the backup folder. */
  scratch: string
  cache: StampCache
  copier: Copier
}

/**
 * Takes snapshots of the SQLite databases in one export. A database is known by its first bytes, whatever its name is.
 */
export class SqliteSnapshots {
  /**
   * The stamp under which each database was copied, by inode. One snapshot is enough, even if the database changes
   * again.
   */
  private readonly copied = new Map<string, string>()
  /**
   * The inodes of the databases that SQLite cannot read now. They are copied as plain files, with their journal or log.
   */
  private readonly unavailable = new Set<string>()
  private snapshots = 0

  constructor(private readonly options: SqliteSnapshotsOptions) {}

  /** Replaces each database and its side files in the scan by a snapshot, and marks unreadable files as skipped. */
  async substitute(source: FolderScan): Promise<void> {
    const { cache } = this.options
    const found = namesOfFiles(source).filter((names) => this.recognise(source, names))
    const databases = new Map<string, string | null>()
    for (const names of found) {
      const damage = await this.substituteDatabase(source, names)
      for (const name of names) databases.set(name, damage)
    }
    cache.databases = databases
  }

  warnings(): string[] {
    return [...this.options.cache.databases].flatMap(([path, damage]) => {
      const remedy = 'It is backed up as it is. Repair it with ".recover" in sqlite3, or restore an older backup.'
      return damage ? [`The SQLite database ${formatPaths([path])} is damaged (${damage}). ${remedy}`] : []
    })
  }

  private recognise(source: FolderScan, names: string[]): boolean {
    const { data, cache, copier } = this.options
    const [path = ''] = names
    const stamp = source.entries.get(path)?.stamp ?? ''
    if (!cache.databases.has(path) && copier.isCurrent(path, stamp)) return false
    try {
      return isSqliteDatabase(pathIn(data, path))
    } catch (error) {
      if (hasVanished(error)) return false
      if (!isAccessDenied(error)) throw error
      for (const name of names) {
        source.entries.delete(name)
        source.skipped.set(name, 'unreadable')
      }
      return false
    }
  }

  /** Looks for a database's journal and log on disk, not in the scan, since they count even if they are excluded. */
  private journalsOf(path: string): Map<string, ScanEntry> {
    const journals = new Map<string, ScanEntry>()
    for (const name of [`${path}-wal`, `${path}-journal`]) {
      try {
        journals.set(name, scanEntry(this.options.data, name))
      } catch (error) {
        if (!hasVanished(error) && !isAccessDenied(error) && errorCode(error) !== 'ENAMETOOLONG') throw error
      }
    }
    return journals
  }

  /** Substitutes one database, and returns its damage, or null if it has none. */
  private async substituteDatabase(source: FolderScan, names: string[]): Promise<string | null> {
    const { data, scratch, cache, copier } = this.options
    // If the database has several names, the side files lie beside the one that its program uses.
    const path = names.find((name) => this.journalsOf(name).size > 0) ?? names[0] ?? ''
    const entry = source.entries.get(path)
    if (!entry) return null
    const journals = this.journalsOf(path)
    // The journals' ctime is left out, since SQLite changes it whenever root opens them.
    const journalStamps = [...journals.values()].map(({ size, mtimeNs }) => `${size}:${mtimeNs}`)
    const present = [entry.stamp, ...journalStamps, lastCommitOf(pathIn(data, path))].join('+')
    const isCopied = (stamp = ''): boolean => names.every((name) => copier.isCurrent(name, stamp))
    const stamp = [this.copied.get(entry.inode), present].find(isCopied)
    let damage = cache.databases.get(path) ?? null

    if (stamp) {
      this.replace(source, names, { ...entry, stamp })
    } else if (!this.unavailable.has(entry.inode)) {
      const snapshot = join(scratch, String(this.snapshots++))
      for (const { ctimeNs } of [entry, ...journals.values()]) await waitForNextTick(ctimeNs)
      const result = await takeSqliteSnapshot(pathIn(data, path), snapshot)
      damage = result.damage ?? null
      if (result.isTaken) this.replace(source, names, { ...entry, stamp: present, snapshot })
      else this.unavailable.add(entry.inode)
    }
    if (this.unavailable.has(entry.inode)) this.include(source, journals)
    // The -shm file is only an index of the log, which SQLite makes again.
    this.leaveOut(source, `${path}-shm`)
    return damage
  }

  private replace(source: FolderScan, names: string[], entry: ScanEntry): void {
    this.copied.set(entry.inode, entry.stamp)
    for (const name of names) {
      source.entries.set(name, entry)
      for (const ending of SIDE_FILES) this.leaveOut(source, name + ending)
    }
  }

  private include({ entries, skipped }: FolderScan, journals: Map<string, ScanEntry>): void {
    for (const [path, journal] of journals) {
      if (journal.kind === 'file' && skipped.get(path) === 'excluded') entries.set(path, journal)
    }
  }

  private leaveOut({ entries }: FolderScan, path: string): void {
    if (entries.get(path)?.kind === 'file') entries.delete(path)
  }
}
