import { chmodSync, statSync } from 'node:fs'
import { basename, dirname, join } from 'node:path'

// A path inside a backup starts with "./", and the backup's own folder is ".".

/** Names are bytes, and need not be text in any encoding. Here each byte is one character. */
export const BYTES = 'latin1'

/** In bytes. Linux takes 4,095, and the rest is for the folder in which a PBS or a restore puts the backup. */
const LONGEST_PATH = 3800
/** In names. rsync's time grows with the square of this. */
const DEEPEST_PATH = 256

const LONGEST_SHOWN = 160
const MOST_SHOWN = 5

export function pathIn(folder: string, path: string): Buffer {
  return Buffer.concat([Buffer.from(`${folder}/`), Buffer.from(path, BYTES)])
}

/** A hidden name next to a backup folder, which itself holds nothing but the backup. */
export function beside(folder: string, name: string): string {
  return join(dirname(folder), `.${basename(folder)}.${name}`)
}

export function parentOf(path: string): string {
  return path.slice(0, path.lastIndexOf('/'))
}

export function asBytes(text: string): string {
  return Buffer.from(text).toString(BYTES)
}

export function isTooLong(path: string): boolean {
  if (path.length - './'.length > LONGEST_PATH) return true
  return path.length > DEEPEST_PATH && path.split('/').length - 1 > DEEPEST_PATH
}

/** Lets its owner list a folder, and add and remove names. */
export function makeWritable(folder: Buffer): void {
  const { mode } = statSync(folder)
  if ((mode & 0o700) !== 0o700) chmodSync(folder, mode | 0o700)
}

function showPath(path: string): string {
  const text = Buffer.from(path.slice('./'.length), BYTES).toString()
  const half = LONGEST_SHOWN / 2
  return JSON.stringify(text.length > LONGEST_SHOWN ? `${text.slice(0, half)}...${text.slice(-half)}` : text)
}

/** Names the first few, for a message. */
export function showPaths(paths: readonly string[]): string {
  const shown = paths.slice(0, MOST_SHOWN).map(showPath).join(', ')
  return paths.length > MOST_SHOWN ? `${shown} and ${paths.length - MOST_SHOWN} more` : shown
}

export function describeLongPaths(paths: readonly string[]): string {
  const limits = `${LONGEST_PATH} bytes and ${DEEPEST_PATH} levels`
  return `The backup leaves out ${showPaths(paths)}: a path may have at most ${limits}. Move or rename what lies there.`
}
