import { type BigIntStats, closeSync, constants, lstatSync, openSync, readdirSync, readlinkSync } from 'node:fs'
import { errorCode } from '#runtime/errors'
import { BYTES, pathIn } from '../files/paths.ts'
import { stampOf } from '../files/stamps.ts'
import type { IsExcluded } from './exclusions.ts'

export interface Entry {
  kind: 'file' | 'folder' | 'link' | 'special'
  /** The same for all names of one file, and never that of an earlier file, where birth times are kept. */
  inode: string
  /** Differs after any change. */
  stamp: string
  mode: number
  size: number
  mtimeNs: bigint
  ctimeNs: bigint
  /** It is 0 on a file system that keeps none. */
  birthtimeMs: number
  target?: string
  /** A file that is to be moved into the copy, in place of this one. */
  snapshot?: string
}

type Reason = 'excluded' | 'unreadable' | 'too long'

export interface Tree {
  /** By path. Each folder comes before what it holds. */
  entries: Map<string, Entry>
  /** What is not among the entries, and why. */
  skipped: Map<string, Reason>
}

/** What a call may fail with when a running service has just removed or replaced its file. */
const VANISHED = ['ENOENT', 'ENOTDIR', 'ELOOP', 'EINVAL', 'EISDIR', 'ENXIO', 'ESPIPE']

export function hasVanished(error: unknown): boolean {
  return VANISHED.includes(errorCode(error) ?? '')
}

export function isDenied(error: unknown): boolean {
  return errorCode(error) === 'EACCES' || errorCode(error) === 'EPERM'
}

function kindOf(stats: BigIntStats): Entry['kind'] {
  if (stats.isFile()) return 'file'
  if (stats.isDirectory()) return 'folder'
  return stats.isSymbolicLink() ? 'link' : 'special'
}

export function readEntry(root: string, path: string): Entry {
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
    target: stats.isSymbolicLink() ? readlinkSync(location, BYTES) : undefined,
  }
}

export interface Scope {
  isExcluded?: IsExcluded
  isTooLong?(path: string): boolean
}

/** Lists a folder that may be in use. It opens no file, and follows no link. */
export function scan(root: string, { isExcluded, isTooLong }: Scope = {}): Tree {
  const { entries, skipped }: Tree = { entries: new Map(), skipped: new Map() }

  function visit(path: string): void {
    const entry = readEntry(root, path)
    if (path !== '.' && isExcluded?.(path, entry.kind === 'folder')) {
      skipped.set(path, 'excluded')
      return
    }
    const names = entry.kind === 'folder' ? readdirSync(pathIn(root, path), BYTES) : []
    entries.set(path, entry)
    for (const name of names) visitIfPossible(`${path}/${name}`)
  }

  function visitIfPossible(path: string): void {
    try {
      if (!isTooLong?.(path)) visit(path)
      else skipped.set(path, isExcluded?.(path, true) ? 'excluded' : 'too long')
    } catch (error) {
      if (isDenied(error)) skipped.set(path, 'unreadable')
      else if (!hasVanished(error)) throw error
    }
  }

  visit('.')
  return { entries, skipped }
}

export function skippedAs(reason: Reason, { skipped }: Tree): string[] {
  return [...skipped.keys()].filter((path) => skipped.get(path) === reason)
}

/** The paths of each file. */
export function namesOfFiles({ entries }: Tree): string[][] {
  const byInode = new Map<string, string[]>()
  for (const [path, { kind, inode }] of entries) {
    if (kind !== 'file') continue
    const names = byInode.get(inode) ?? []
    names.push(path)
    byInode.set(inode, names)
  }
  return [...byInode.values()]
}

/** A file of a folder in use may have become a link, or a pipe that nobody writes to. */
export function withFile<T>(location: Buffer, work: (descriptor: number) => T): T {
  const descriptor = openSync(location, constants.O_RDONLY | constants.O_NOFOLLOW | constants.O_NONBLOCK)
  try {
    return work(descriptor)
  } finally {
    closeSync(descriptor)
  }
}
