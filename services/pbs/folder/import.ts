import { accessSync, constants } from 'node:fs'
import { isTooLong, pathIn } from '../files/paths.ts'
import { Copier } from './copier.ts'
import type { IsExcluded } from './exclusions.ts'
import { isDenied, type Scope, scan, skippedAs, type Tree } from './scan.ts'
import { isDatabase, SIDE_FILES } from './sqlite.ts'
import { StampCache } from './stamp-cache.ts'

/**
 * Each pull links the unchanged files of the last one, which changes their ctime. But it changes none in place, so the
 * inode and its birth time tell a file.
 */
function scanBackup(backup: string): Tree {
  const source = scan(backup)
  const [unreadable] = skippedAs('unreadable', source)
  if (unreadable) accessSync(pathIn(backup, unreadable), constants.R_OK | constants.X_OK)
  for (const entry of source.entries.values()) {
    const { inode, birthtimeMs, mode, size, mtimeNs } = entry
    if (birthtimeMs > 0) entry.stamp = `${inode}:${mode}:${size}:${mtimeNs}`
  }
  return source
}

/** SQLite would apply a journal or log that is left from earlier times to the imported database, and so ruin it. */
function isSideFile(path: string, source: Tree, backup: string): boolean {
  const ending = SIDE_FILES.find((one) => path.endsWith(one))
  const database = ending ? path.slice(0, -ending.length) : ''
  return source.entries.get(database)?.kind === 'file' && isDatabase(pathIn(backup, database))
}

function isUnreadable(location: Buffer): boolean {
  try {
    accessSync(location, constants.R_OK)
    return false
  } catch (error) {
    return isDenied(error)
  }
}

/** It deletes nothing that an export would have left out, since this may be the only copy. */
export async function importFolder(backup: string, data: string, isExcluded: IsExcluded): Promise<void> {
  const cache = await StampCache.open(backup)
  const source = scanBackup(backup)
  const isSpared = (path: string): boolean => !source.entries.has(path) && !isSideFile(path, source, backup)
  const scope: Scope = {
    isExcluded: (path, isFolder) => isExcluded(path, isFolder) && isSpared(path),
    isTooLong: (path) => isTooLong(path) && isSpared(path),
  }
  const copier = new Copier({ from: backup, to: data, cache, scope })
  const isKept = (path: string): boolean =>
    copier.copy.entries.get(path)?.kind === 'file' && isUnreadable(pathIn(data, path)) && isSpared(path)
  const { complaint } = await copier.update(source, isKept)
  if (complaint) throw complaint
  await cache.save()
}
