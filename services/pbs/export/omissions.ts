import { rm } from 'node:fs/promises'
import { writeAtomically } from '#runtime/system/atomic-write'
import type { Manifest } from '../files/manifest.ts'
import { describeLongPaths, formatPaths, hiddenSiblingOf } from '../files/paths.ts'

/** Returns the path of a file of rsync patterns that a pull must skip. It exists only if some path is too long. */
export function omissionsFileOf(folder: string): string {
  return hiddenSiblingOf(folder, 'omissions')
}

/** Keeps the paths that are too long from being pulled. Returns a warning for each kind of thing that is not kept. */
export async function recordOmissions(folder: string, { tooLong, setId, byPath }: Manifest): Promise<string[]> {
  // Any path of the same shape is too long as well, so no name has to be quoted.
  const patterns = new Set(tooLong.map((path) => `${path.slice('.'.length).replace(/[^/]/g, '?')}\n`))
  if (patterns.size > 0) await writeAtomically(omissionsFileOf(folder), [...patterns].join(''))
  else await rm(omissionsFileOf(folder), { force: true })

  const warnings = tooLong.length > 0 ? [describeLongPaths(tooLong)] : []
  // A folder's set-id bit is often only inherited and grants nothing, so only files get a warning.
  const programs = setId.filter((path) => byPath.has(path))
  if (programs.length > 0) {
    warnings.push(
      `The backup keeps ${formatPaths(programs)} without the set-id bit. Have the service set it when it starts, or remove it.`,
    )
  }
  return warnings
}
