import { constants, fdatasyncSync } from 'node:fs'
import { access, mkdir } from 'node:fs/promises'
import { describeError, UserError } from '#runtime/errors'
import { exists } from '#runtime/system/files'
import { removeTree } from '#runtime/system/remove-tree'
import { SECOND, sleep } from '#runtime/time'
import { flushFileSystem } from '../files/flush.ts'
import { describeLongPaths, formatPaths, hiddenSiblingOf, isTooLong, parentOf, pathIn } from '../files/paths.ts'
import { waitForNextTick } from '../files/stamps.ts'
import { changedPaths, hasOnlyGrown, movedFiles } from './changes.ts'
import { Copier, type CopyResult } from './copier.ts'
import { SqliteSnapshots } from './databases.ts'
import type { IsExcluded } from './exclusions.ts'
import { type FolderScan, hasVanished, isAccessDenied, scanFolder, skippedAs, withOpenFile } from './scan.ts'
import { StampCache } from './stamp-cache.ts'

const MAX_PASSES = 5
const PAUSE_MS = 40
/** No third or later pass begins once the repeats have taken this long. */
const REPEAT_LIMIT_MS = 10 * SECOND
/** For more files than this, one flush of their file system is quicker. */
const FEW_FILES = 32

/**
 * Copies a folder that is in use. Each pass scans it, copies what has changed, and scans it again. If the two scans
 * agree, the copy is the folder as it was between them.
 */
class FolderExport {
  private readonly startedAt = Date.now()
  private readonly copier: Copier
  private readonly databases: SqliteSnapshots
  /** The last known path of each file that was seen to move, by inode. A scan can miss such a file. */
  private readonly moved = new Map<string, string>()

  constructor(
    private readonly data: string,
    private readonly backup: string,
    private readonly isExcluded: IsExcluded,
    private readonly cache: StampCache,
    scratch: string,
  ) {
    this.copier = new Copier({ from: data, to: backup, cache, filter: {} })
    this.databases = new SqliteSnapshots({ data, scratch, cache, copier: this.copier })
  }

  /** Copies the folder, and returns the warnings about the copy. */
  async run(): Promise<string[]> {
    let source = await this.scanSource()
    let deadline = Number.POSITIVE_INFINITY
    for (let pass = 1; ; pass++) {
      const update = await this.copy(source)
      const next = await this.scanSource()
      const changes = changedPaths(source, next)
      for (const [inode, path] of movedFiles(source, next, this.startedAt)) this.moved.set(inode, path)
      const isUnchanged = changes.length === 0 && update.missed.length === 0
      if (isUnchanged) return this.warningsAbout(source, [])
      if (pass === MAX_PASSES || performance.now() > deadline) {
        return this.warningsAbout(source, this.findUncertain(source, next, new Set(changes), update))
      }
      deadline = Math.min(deadline, performance.now() + REPEAT_LIMIT_MS)
      if (pass > 1) await sleep(pass * PAUSE_MS)
      source = pass === 1 ? next : await this.scanSource()
    }
  }

  private async scanSource(): Promise<FolderScan> {
    const source = scanFolder(this.data, { isExcluded: this.isExcluded, isTooLong })
    for (const [path, { kind }] of source.entries) if (kind === 'special') source.entries.delete(path)
    await this.databases.substitute(source)
    return source
  }

  private async copy(source: FolderScan): Promise<CopyResult> {
    const changed = [...source.entries].filter(([path, { stamp }]) => !this.copier.isCurrent(path, stamp))
    for (const [, { ctimeNs }] of changed) await waitForNextTick(ctimeNs)
    await this.flush(changed.filter(([, { kind, snapshot }]) => kind === 'file' && !snapshot).map(([path]) => path))
    const isUnreadable = (path: string): boolean =>
      path !== '.' && (source.skipped.get(path) === 'unreadable' || isUnreadable(parentOf(path)))
    return this.copier.update(source, isUnreadable)
  }

  /**
   * Flushes files before they are copied, since a write through a memory map changes the ctime only if it is the first
   * since its page went to disk.
   */
  private async flush(paths: string[]): Promise<void> {
    if (paths.length > FEW_FILES) return flushFileSystem(this.data)
    for (const path of paths) {
      try {
        withOpenFile(pathIn(this.data, path), fdatasyncSync)
      } catch (error) {
        if (!hasVanished(error) && !isAccessDenied(error)) throw error
      }
    }
  }

  /**
   * Returns the files whose copy may be torn or missing, in a folder that never stopped changing. A file that was only
   * made, deleted or replaced meanwhile is complete or absent, and so is not among them.
   */
  private findUncertain(
    source: FolderScan,
    next: FolderScan,
    changes: Set<string>,
    { missed, rsyncError }: CopyResult,
  ): string[] {
    const unexplained = missed.filter((path) => !changes.has(path))
    if (rsyncError && unexplained.length > 0 && changes.size === 0) throw rsyncError
    const rewritten = [...changes].filter((path) => {
      const entry = source.entries.get(path)
      const isSameFile = entry?.kind === 'file' && entry.inode === next.entries.get(path)?.inode
      return isSameFile && !hasOnlyGrown(path, this.data, this.backup)
    })
    const copied = new Set([...this.cache.copies.keys()].map((path) => source.entries.get(path)?.inode))
    const lostInMove = [...this.moved].filter(([inode]) => !copied.has(inode)).map(([, path]) => path)
    for (const path of changes) this.cache.copies.delete(path)
    return [...new Set([...unexplained, ...rewritten, ...lostInMove])]
  }

  private warningsAbout(source: FolderScan, uncertain: string[]): string[] {
    const warnings = this.databases.warnings()
    const unreadable = skippedAs('unreadable', source)
    const tooLong = skippedAs('too long', source)
    if (uncertain.length > 0) {
      warnings.push(
        `The backup may lack ${formatPaths(uncertain)}, or hold a mix of old and new content: it changed each time that it was read. Have the service write a new file and rename it, or exclude it with resiliency-exclude.`,
      )
    }
    if (unreadable.length > 0) {
      warnings.push(
        `The service's user cannot read ${formatPaths(unreadable)}, so the backup has at most an earlier copy. Correct the owner and mode, or exclude it with resiliency-exclude.`,
      )
    }
    if (tooLong.length > 0) warnings.push(describeLongPaths(tooLong))
    return warnings
  }
}

/** An unreadable folder must not be exported as an empty one, since that would empty the standby's folder. */
async function refuseUnreadable(data: string): Promise<void> {
  try {
    await access(`${data}/.`, constants.R_OK)
  } catch (cause) {
    const message = `The folder ${data} cannot be exported (${describeError(cause)}).`
    const remedy = 'Make it, or correct its owner and mode, or "data" in [exporter].'
    throw new UserError({ code: 'FOLDER_UNUSABLE', message, remedy, cause })
  }
}

/** An older slapstack copied paths of any length, and this one may be unable to reach some of them. */
async function discardIfTooLong(backup: string): Promise<void> {
  if ((await exists(backup)) && skippedAs('too long', scanFolder(backup, { isTooLong })).length > 0)
    await removeTree(backup)
}

/** Returns a sentence for each thing that the backup does not keep. */
export async function exportFolder(data: string, backup: string, isExcluded: IsExcluded): Promise<string[]> {
  await refuseUnreadable(data)
  const cache = await StampCache.open(backup)
  if (cache.copies.size === 0) await discardIfTooLong(backup)
  const scratch = hiddenSiblingOf(backup, 'snapshots')
  await removeTree(scratch)
  await mkdir(scratch, { recursive: true, mode: 0o700 })
  try {
    const warnings = await new FolderExport(data, backup, isExcluded, cache, scratch).run()
    await cache.save()
    return warnings
  } finally {
    await removeTree(scratch)
  }
}
