import { chmodSync, statSync } from 'node:fs'
import { basename, dirname, join } from 'node:path'

// A path inside a backup starts with "./", and the backup's own folder is ".".

/** File names are bytes, and need not be valid text. In this encoding each byte is one character of a string. */
export const PATH_ENCODING = 'latin1'

/** Linux allows 4,095 bytes. The rest is left for the folder in which a PBS or a restore puts the backup. */
const MAX_PATH_BYTES = 3800
/** The time that rsync takes grows with the square of a path's depth. */
const MAX_PATH_DEPTH = 256

const MAX_SHOWN_LENGTH = 160
const MAX_SHOWN_PATHS = 5

/** Returns the location on disk of a path inside a backup. */
export function pathIn(folder: string, path: string): Buffer {
  return Buffer.concat([Buffer.from(`${folder}/`), Buffer.from(path, PATH_ENCODING)])
}

/** Returns a hidden path next to a backup folder, for working files. The folder itself holds only the backup. */
export function hiddenSiblingOf(folder: string, name: string): string {
  return join(dirname(folder), `.${basename(folder)}.${name}`)
}

export function parentOf(path: string): string {
  return path.slice(0, path.lastIndexOf('/'))
}

export function asBytes(text: string): string {
  return Buffer.from(text).toString(PATH_ENCODING)
}

export function isTooLong(path: string): boolean {
  if (path.length - './'.length > MAX_PATH_BYTES) return true
  return path.length > MAX_PATH_DEPTH && path.split('/').length - 1 > MAX_PATH_DEPTH
}

/** Lets the folder's owner list it, and add and remove names in it. */
export function makeWritable(folder: Buffer): void {
  const { mode } = statSync(folder)
  if ((mode & 0o700) !== 0o700) chmodSync(folder, mode | 0o700)
}

function formatPath(path: string): string {
  const text = Buffer.from(path.slice('./'.length), PATH_ENCODING).toString()
  const half = MAX_SHOWN_LENGTH / 2
  return JSON.stringify(text.length > MAX_SHOWN_LENGTH ? `${text.slice(0, half)}...${text.slice(-half)}` : text)
}

/** Quotes the first few paths, for a message. */
export function formatPaths(paths: readonly string[]): string {
  const shown = paths.slice(0, MAX_SHOWN_PATHS).map(formatPath).join(', ')
  return paths.length > MAX_SHOWN_PATHS ? `${shown} and ${paths.length - MAX_SHOWN_PATHS} more` : shown
}

export function describeLongPaths(paths: readonly string[]): string {
  const limits = `${MAX_PATH_BYTES} bytes and ${MAX_PATH_DEPTH} levels`
  return `The backup leaves out ${formatPaths(paths)}: a path may have at most ${limits}. Move or rename what lies there.`
}
