import { constants, fdatasyncSync } from 'node:fs'
import { access, mkdir } from 'node:fs/promises'
import { describeError, UserError } from '#runtime/errors'
import { exists } from '#runtime/system/files'
import { removeTree } from '#runtime/system/remove-tree'
import { SECOND, sleep } from '#runtime/time'
import { beside, describeLongPaths, isTooLong, parentOf, pathIn, showPaths } from '../files/paths.ts'
import { outlastTick } from '../files/stamps.ts'
import { flushFileSystem } from '../rsync.ts'
import { changesBetween, hasOnlyGrown, movesBetween } from './changes.ts'
import { Copier, type Update } from './copier.ts'
import { Databases } from './databases.ts'
import type { IsExcluded } from './exclusions.ts'
import { hasVanished, isDenied, scan, skippedAs, type Tree, withFile } from './scan.ts'
import { StampCache } from './stamp-cache.ts'

const MOST_PASSES = 5
const PAUSE_MS = 40
/** No third or later pass begins once the repeats have taken this long. */
const PATIENCE_MS = 10 * SECOND
/** For more files than this, one flush of their file system is quicker. */
const FEW_FILES = 32

/**
 * Copies a folder that is in use. Each pass scans it, copies what has changed, and scans it again. If the two scans
 * agree, the copy is the folder as it was between them.
 */
class FolderExport {
  private readonly startedAt = Date.now()
  private readonly copier: Copier
  private readonly databases: Databases
  /** The last known path of each file that was seen to move, by inode. A scan can miss such a file. */
  private readonly moved = new Map<string, string>()

  constructor(
    private readonly data: string,
    private readonly backup: string,
    private readonly isExcluded: IsExcluded,
    private readonly cache: StampCache,
    scratch: string,
  ) {
    this.copier = new Copier({ from: data, to: backup, cache, scope: {} })
    this.databases = new Databases({ data, scratch, cache, copier: this.copier })
  }

  /** Returns its warnings. */
  async run(): Promise<string[]> {
    let source = await this.look()
    let deadline = Number.POSITIVE_INFINITY
    for (let pass = 1; ; pass++) {
      const update = await this.copy(source)
      const next = await this.look()
      const changes = changesBetween(source, next)
      for (const [inode, path] of movesBetween(source, next, this.startedAt)) this.moved.set(inode, path)
      const isStill = changes.length === 0 && update.missed.length === 0
      if (isStill) return this.warningsAbout(source, [])
      if (pass === MOST_PASSES || performance.now() > deadline) {
        return this.warningsAbout(source, this.findUncertain(source, next, new Set(changes), update))
      }
      deadline = Math.min(deadline, performance.now() + PATIENCE_MS)
      source = pass === 1 ? next : await sleep(pass * PAUSE_MS).then(() => this.look())
    }
  }

  private async look(): Promise<Tree> {
    const source = scan(this.data, { isExcluded: this.isExcluded, isTooLong })
    for (const [path, { kind }] of source.entries) if (kind === 'special') source.entries.delete(path)
    await this.databases.substitute(source)
    return source
  }

  private async copy(source: Tree): Promise<Update> {
    const changed = [...source.entries].filter(([path, { stamp }]) => !this.copier.isCurrent(path, stamp))
    for (const [, { ctimeNs }] of changed) await outlastTick(ctimeNs)
    await this.flush(changed.filter(([, { kind, snapshot }]) => kind === 'file' && !snapshot).map(([path]) => path))
    const isUnreadable = (path: string): boolean =>
      path !== '.' && (source.skipped.get(path) === 'unreadable' || isUnreadable(parentOf(path)))
    return this.copier.update(source, isUnreadable)
  }

  /** A write through a memory map changes the ctime only if it is the first since its page went to disk. */
  private async flush(paths: string[]): Promise<void> {
    if (paths.length > FEW_FILES) return flushFileSystem(this.data)
    for (const path of paths) {
      try {
        withFile(pathIn(this.data, path), fdatasyncSync)
      } catch (error) {
        if (!hasVanished(error) && !isDenied(error)) throw error
      }
    }
  }

  /** Of a folder that never came to rest. A file that was only made, deleted or replaced meanwhile is whole or absent. */
  private findUncertain(source: Tree, next: Tree, changes: Set<string>, { missed, complaint }: Update): string[] {
    const unexplained = missed.filter((path) => !changes.has(path))
    if (complaint && unexplained.length > 0 && changes.size === 0) throw complaint
    const rewritten = [...changes].filter((path) => {
      const entry = source.entries.get(path)
      const isSameFile = entry?.kind === 'file' && entry.inode === next.entries.get(path)?.inode
      return isSameFile && !hasOnlyGrown(path, this.data, this.backup)
    })
    const copied = new Set([...this.cache.copies.keys()].map((path) => source.entries.get(path)?.inode))
    const astray = [...this.moved].filter(([inode]) => !copied.has(inode)).map(([, path]) => path)
    for (const path of changes) this.cache.copies.delete(path)
    return [...new Set([...unexplained, ...rewritten, ...astray])]
  }

  private warningsAbout(source: Tree, uncertain: string[]): string[] {
    const warnings = this.databases.warnings()
    const [unreadable, tooLong] = [skippedAs('unreadable', source), skippedAs('too long', source)]
    if (uncertain.length > 0) {
      warnings.push(
        `The backup may lack ${showPaths(uncertain)}, or hold a mix of old and new content: it changed each time that it was read. Have the service write a new file and rename it, or exclude it with resiliency-exclude.`,
      )
    }
    if (unreadable.length > 0) {
      warnings.push(
        `The service's user cannot read ${showPaths(unreadable)}, so the backup has at most an earlier copy. Correct the owner and mode, or exclude it with resiliency-exclude.`,
      )
    }
    if (tooLong.length > 0) warnings.push(describeLongPaths(tooLong))
    return warnings
  }
}

/** Taken for an empty folder, it would empty the standby's. */
async function refuseUnreadable(data: string): Promise<void> {
  try {
    await access(`${data}/.`, constants.R_OK)
  } catch (cause) {
    const message = `The folder ${data} cannot be exported (${describeError(cause)}).`
    const remedy = 'Make it, or correct its owner and mode, or "data" in [exporter].'
    throw new UserError({ code: 'FOLDER_UNUSABLE', message, remedy, cause })
  }
}

/** An older slapstack has copied paths of any length, and some may be out of this one's reach. */
async function discardIfTooLong(backup: string): Promise<void> {
  if ((await exists(backup)) && skippedAs('too long', scan(backup, { isTooLong })).length > 0) await removeTree(backup)
}

/** Returns a sentence for each thing that the backup does not keep. */
export async function exportFolder(data: string, backup: string, isExcluded: IsExcluded): Promise<string[]> {
  await refuseUnreadable(data)
  const cache = await StampCache.open(backup)
  if (cache.copies.size === 0) await discardIfTooLong(backup)
  const scratch = beside(backup, 'snapshots')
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
