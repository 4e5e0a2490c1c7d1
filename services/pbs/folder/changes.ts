import { readSync } from 'node:fs'
import { pathIn } from '../files/paths.ts'
import { hasVanished, isDenied, type Tree, withFile } from './scan.ts'

const CHUNK_BYTES = 256 * 1024

/** The paths at which two scans of one folder differ. */
export function changesBetween(earlier: Tree, later: Tree): string[] {
  const paths = new Set([...earlier.entries.keys(), ...later.entries.keys()])
  return [...paths].filter((path) => earlier.entries.get(path)?.stamp !== later.entries.get(path)?.stamp)
}

/** The files from before `since` that the later scan finds under a new name, by inode. */
export function movesBetween(earlier: Tree, later: Tree, since: number): [inode: string, path: string][] {
  return [...later.entries]
    .filter(([path, { kind, inode }]) => kind === 'file' && earlier.entries.get(path)?.inode !== inode)
    .filter(([, { birthtimeMs }]) => birthtimeMs < since)
    .map(([path, { inode }]) => [inode, path])
}

function startsWith(file: number, start: number): boolean {
  const [expected, found] = [Buffer.alloc(CHUNK_BYTES), Buffer.alloc(CHUNK_BYTES)]
  for (let length = readSync(start, expected); length > 0; length = readSync(start, expected)) {
    if (readSync(file, found, 0, length, null) !== length) return false
    if (!found.subarray(0, length).equals(expected.subarray(0, length))) return false
  }
  return true
}

/** Whether a file has at most grown since its copy was made, as a log does. The copy is then a state that it had. */
export function hasOnlyGrown(path: string, data: string, backup: string): boolean {
  try {
    return withFile(pathIn(data, path), (file) => withFile(pathIn(backup, path), (copy) => startsWith(file, copy)))
  } catch (error) {
    if (hasVanished(error) || isDenied(error)) return false
    throw error
  }
}
