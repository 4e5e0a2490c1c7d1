import { type BigIntStats, closeSync, constants, lstatSync, openSync, readdirSync, readlinkSync } from 'node:fs'
import { errorCode } from '#runtime/errors'
import { PATH_ENCODING, pathIn } from '../files/paths.ts'
import { stampOf } from '../files/stamps.ts'
import type { IsExcluded } from './exclusions.ts'

export interface ScanEntry {
  kind: 'file' | 'folder' | 'link' | 'special'
  /** The same for all names of one file. Where birth times are kept, it also differs from that of any earlier file. */
  inode: string
  /** The stamp differs after any change. */
  stamp: string
  mode: number
  size: number
  mtimeNs: bigint
  ctimeNs: bigint
  /** The birth time is 0 on a file system that keeps none. */
  birthtimeMs: number
  target?: string
  /** The path of a SQLite snapshot, which is moved into the copy in place of this file. */
  snapshot?: string
}

type SkipReason = 'excluded' | 'unreadable' | 'too long'

export interface FolderScan {
  /** The entries by path. Each folder comes before what it holds. */
  entries: Map<string, ScanEntry>
  /** The paths that were left out, each with the reason. */
  skipped: Map<string, SkipReason>
}

/** A call may fail with these codes when a running service has just removed or replaced its file. */
const VANISHED = ['ENOENT', 'ENOTDIR', 'ELOOP', 'EINVAL', 'EISDIR', 'ENXIO', 'ESPIPE']

export function hasVanished(error: unknown): boolean {
  return VANISHED.includes(errorCode(error) ?? '')
}

export function isAccessDenied(error: unknown): boolean {
  return errorCode(error) === 'EACCES' || errorCode(error) === 'EPERM'
}

function kindOf(stats: BigIntStats): ScanEntry['kind'] {
  if (stats.isFile()) return 'file'
  if (stats.isDirectory()) return 'folder'
  return stats.isSymbolicLink() ? 'link' : 'special'
}

export function scanEntry(root: string, path: string): ScanEntry {
  const location = pathIn(root, path)
  const stats = lstatSync(location, { bigint: true })
  return {
    kind: kindOf(stats),
    inode: `${stats.dev}:${stats.ino}:${stats.birthtimeNs}`,
    stamp: stampOf(stats),
    mode: Number(stats.mode) & 0o7777,
    size: Number(stats.size),
    mtimeNs: stats.mtimeNs,
    ctimeNs: stats.ctimeNs,
    birthtimeMs: Number(stats.birthtimeMs),
    target: stats.isSymbolicLink() ? readlinkSync(location, PATH_ENCODING) : undefined,
  }
}

export interface ScanFilter {
  isExcluded?: IsExcluded
  isTooLong?(path: string): boolean
}

/** Lists a folder that may be in use. It opens no file, and follows no link. */
export function scanFolder(root: string, { isExcluded, isTooLong }: ScanFilter = {}): FolderScan {
  const { entries, skipped }: FolderScan = { entries: new Map(), skipped: new Map() }

  function visit(path: string): void {
    const entry = scanEntry(root, path)
    if (path !== '.' && isExcluded?.(path, entry.kind === 'folder')) {
      skipped.set(path, 'excluded')
      return
    }
    const names = entry.kind === 'folder' ? readdirSync(pathIn(root, path), PATH_ENCODING) : []
    entries.set(path, entry)
    for (const name of names) visitIfPossible(`${path}/${name}`)
  }

  function visitIfPossible(path: string): void {
    try {
      if (!isTooLong?.(path)) visit(path)
      else skipped.set(path, isExcluded?.(path, true) ? 'excluded' : 'too long')
    } catch (error) {
      if (isAccessDenied(error)) skipped.set(path, 'unreadable')
      else if (!hasVanished(error)) throw error
    }
  }

  visit('.')
  return { entries, skipped }
}

export function skippedAs(reason: SkipReason, { skipped }: FolderScan): string[] {
  return [...skipped.keys()].filter((path) => skipped.get(path) === reason)
}

/** Returns the paths of each file. A file with hard links has several. */
export function namesOfFiles({ entries }: FolderScan): string[][] {
  const byInode = new Map<string, string[]>()
  for (const [path, { kind, inode }] of entries) {
    if (kind !== 'file') continue
    const names = byInode.get(inode) ?? []
    names.push(path)
    byInode.set(inode, names)
  }
  return [...byInode.values()]
}

/** Follows no link and never blocks, since a file of a folder in use may have become a link or a pipe. */
export function withOpenFile<T>(location: Buffer, work: (descriptor: number) => T): T {
  const descriptor = openSync(location, constants.O_RDONLY | constants.O_NOFOLLOW | constants.O_NONBLOCK)
  try {
    return work(descriptor)
  } finally {
    closeSync(descriptor)
  }
}
