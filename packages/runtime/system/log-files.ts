import { copyFileSync, renameSync, statSync, truncateSync } from 'node:fs'

function exceeds(path: string, limitBytes: number): boolean {
  return (statSync(path, { throwIfNoEntry: false })?.size ?? 0) > limitBytes
}

/** Keeps one older file. */
export function rotateAbove(path: string, limitBytes: number): void {
  if (exceeds(path, limitBytes)) renameSync(path, `${path}.1`)
}

/** For a log that another process holds open and appends to. A line that it writes during the copy is lost. */
export function rotateInPlaceAbove(path: string, limitBytes: number): void {
  if (!exceeds(path, limitBytes)) return
  try {
    copyFileSync(path, `${path}.1`)
  } catch {
    // On a full disk, the room is worth more than the older lines.
  }
  truncateSync(path)
}
