import { copyFileSync, renameSync, statSync, truncateSync } from 'node:fs'

function exceeds(path: string, limitBytes: number): boolean {
  return (statSync(path, { throwIfNoEntry: false })?.size ?? 0) > limitBytes
}

/** Renames a log that has grown past the limit to PATH.1, so one older file is kept. */
export function rotateAbove(path: string, limitBytes: number): void {
  if (exceeds(path, limitBytes)) renameSync(path, `${path}.1`)
}

/** Rotates a log that another process holds open and appends to. A line that is written during the copy is lost. */
export function rotateInPlaceAbove(path: string, limitBytes: number): void {
  if (!exceeds(path, limitBytes)) return
  try {
    copyFileSync(path, `${path}.1`)
  } catch {
    // On a full disk, the room is worth more than the older lines.
  }
  truncateSync(path)
}
