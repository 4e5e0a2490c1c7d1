import { readSync } from 'node:fs'
import { pathIn } from '../files/paths.ts'
import { type FolderScan, hasVanished, isAccessDenied, withOpenFile } from './scan.ts'

const CHUNK_BYTES = 256 * 1024

/** Returns the paths at which two scans of one folder differ. */
export function changedPaths(earlier: FolderScan, later: FolderScan): string[] {
  const paths = new Set([...earlier.entries.keys(), ...later.entries.keys()])
  return [...paths].filter((path) => earlier.entries.get(path)?.stamp !== later.entries.get(path)?.stamp)
}

/** Returns the files that were created before `since` and that the later scan finds under a new name. */
export function movedFiles(earlier: FolderScan, later: FolderScan, since: number): [inode: string, path: string][] {
  return [...later.entries]
    .filter(([path, { kind, inode }]) => kind === 'file' && earlier.entries.get(path)?.inode !== inode)
    .filter(([, { birthtimeMs }]) => birthtimeMs < since)
    .map(([path, { inode }]) => [inode, path])
}

function startsWith(file: number, start: number): boolean {
  const expected = Buffer.alloc(CHUNK_BYTES)
  const found = Buffer.alloc(CHUNK_BYTES)
  for (let length = readSync(start, expected); length > 0; length = readSync(start, expected)) {
    if (readSync(file, found, 0, length, null) !== length) return false
    if (!found.subarray(0, length).equals(expected.subarray(0, length))) return false
  }
  return true
}

/**
 * Says whether a file has at most grown since it was copied, as a log does. The copy is then a state that it once had.
 */
export function hasOnlyGrown(path: string, data: string, backup: string): boolean {
  try {
    return withOpenFile(pathIn(data, path), (file) =>
      withOpenFile(pathIn(backup, path), (copy) => startsWith(file, copy)),
    )
  } catch (error) {
    if (hasVanished(error) || isAccessDenied(error)) return false
    throw error
  }
}
