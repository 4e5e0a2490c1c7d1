import { accessSync, constants } from 'node:fs'
import { isTooLong, pathIn } from '../files/paths.ts'
import { Copier } from './copier.ts'
import type { IsExcluded } from './exclusions.ts'
import { type FolderScan, isAccessDenied, type ScanFilter, scanFolder, skippedAs } from './scan.ts'
import { isSqliteDatabase, SIDE_FILES } from './sqlite.ts'
import { StampCache } from './stamp-cache.ts'

/**
 * Scans the backup with stamps that leave out the ctime, which changes whenever a pull links an unchanged file. A pull
 * changes no file in place, so the inode and its birth time identify the content.
 */
function scanBackup(backup: string): FolderScan {
  const source = scanFolder(backup)
  const [unreadable] = skippedAs('unreadable', source)
  if (unreadable) accessSync(pathIn(backup, unreadable), constants.R_OK | constants.X_OK)
  for (const entry of source.entries.values()) {
    const { inode, birthtimeMs, mode, size, mtimeNs } = entry
    if (birthtimeMs > 0) entry.stamp = `${inode}:${mode}:${size}:${mtimeNs}`
  }
  return source
}

/** SQLite would apply a journal or log that is left from earlier times to the imported database, and so ruin it. */
function isSideFile(path: string, source: FolderScan, backup: string): boolean {
  const ending = SIDE_FILES.find((one) => path.endsWith(one))
  const database = ending ? path.slice(0, -ending.length) : ''
  return source.entries.get(database)?.kind === 'file' && isSqliteDatabase(pathIn(backup, database))
}

function isUnreadable(location: Buffer): boolean {
  try {
    accessSync(location, constants.R_OK)
    return false
  } catch (error) {
    return isAccessDenied(error)
  }
}

/**
 * Makes `data` a copy of the backup. A file that an export would have left out stays, since it may be the only copy.
 */
export async function importFolder(backup: string, data: string, isExcluded: IsExcluded): Promise<void> {
  const cache = await StampCache.open(backup)
  const source = scanBackup(backup)
  const isSpared = (path: string): boolean => !source.entries.has(path) && !isSideFile(path, source, backup)
  const filter: ScanFilter = {
    isExcluded: (path, isFolder) => isExcluded(path, isFolder) && isSpared(path),
    isTooLong: (path) => isTooLong(path) && isSpared(path),
  }
  const copier = new Copier({ from: backup, to: data, cache, filter })
  const isKept = (path: string): boolean =>
    copier.copy.entries.get(path)?.kind === 'file' && isUnreadable(pathIn(data, path)) && isSpared(path)
  const { rsyncError } = await copier.update(source, isKept)
  if (rsyncError) throw rsyncError
  await cache.save()
}
