import { rm } from 'node:fs/promises'
import { writeAtomically } from '#runtime/system/files'
import { beside, describeLongPaths, showPaths } from '../files/paths.ts'
import type { Manifest } from '../manifest.ts'

/** The rsync patterns of what lies in a backup folder, and is no part of the backup. There is seldom such a file. */
export function omissionsFileOf(folder: string): string {
  return beside(folder, 'omissions')
}

/** Keeps the paths that are too long from being pulled. Returns a warning for each kind of thing that is not kept. */
export async function recordOmissions(folder: string, { leftOut, setId, byPath }: Manifest): Promise<string[]> {
  // Any path of the same shape is too long as well, so no name has to be quoted.
  const patterns = new Set(leftOut.map((path) => `${path.slice('.'.length).replace(/[^/]/g, '?')}\n`))
  if (patterns.size > 0) await writeAtomically(omissionsFileOf(folder), [...patterns].join(''))
  else await rm(omissionsFileOf(folder), { force: true })

  const warnings = leftOut.length > 0 ? [describeLongPaths(leftOut)] : []
  // A folder's bit is often only inherited, and grants nothing.
  const programs = setId.filter((path) => byPath.has(path))
  if (programs.length > 0) {
    warnings.push(
      `The backup keeps ${showPaths(programs)} without the set-id bit. Have the service set it when it starts, or remove it.`,
    )
  }
  return warnings
}
