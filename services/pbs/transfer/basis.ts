import { mkdir } from 'node:fs/promises'
import { join } from 'node:path'
import { exists } from '#runtime/system/files'
import { runOrFail, runProgram } from '#runtime/system/programs'
import { removeTree } from '#runtime/system/remove-tree'
import type { RunLimits } from '../limits.ts'

// A basis is an earlier copy from which rsync takes unchanged files. rsync follows the symbolic links in a basis, so
// where a link has become a folder in the new version, rsync could read and link files outside the backup.

/** This test of `find` matches an absolute link, or a link with ".." that does not end at a file. */
const MAY_LEAD_OUT = ['-type', 'l', '(', '-lname', '/*', '-o', '-lname', '*..*', '!', '-xtype', 'f', ')']

/** Makes a copy of a tree in which every file is a hard link to the original. */
export async function linkTree(from: string, to: string, { timeoutMs, signal }: RunLimits): Promise<void> {
  await removeTree(to)
  await runOrFail('cp', ['cp', '--archive', '--link', from, to], { timeoutMs, signal })
}

/** Deletes the symbolic links in a tree. To do so it makes all folders writable, and leaves them so. */
export async function removeSymbolicLinks(folder: string, { timeoutMs, signal }: RunLimits): Promise<void> {
  const unlock = ['-type', 'd', '!', '-perm', '-u+rwx', '-exec', 'chmod', 'u+rwx', '{}', ';']
  for (const action of [unlock, ['-type', 'l', '-delete']]) {
    await runOrFail('find', ['find', folder, ...action], { timeoutMs, signal })
  }
}

async function hasOnlySafeLinks(folder: string, { timeoutMs, signal }: RunLimits): Promise<boolean> {
  const search = ['find', folder, ...MAY_LEAD_OUT, '-print', '-quit'] as const
  const { failure, output } = await runProgram(search, { capture: true, timeoutMs, signal })
  return !failure && !output
}

/**
 * Calls `work` with the folders that exist. A folder with a link that may lead outside is replaced by a copy without
 * links, which lies in `scratch`.
 */
export async function withSafeBases(
  folders: string[],
  scratch: string,
  limits: RunLimits,
  work: (bases: string[]) => Promise<void>,
): Promise<void> {
  const bases: string[] = []
  try {
    for (const [index, folder] of folders.entries()) {
      if (!(await exists(folder))) continue
      if (await hasOnlySafeLinks(folder, limits)) {
        bases.push(folder)
        continue
      }
      const copy = join(scratch, String(index))
      await mkdir(scratch, { recursive: true })
      await linkTree(folder, copy, limits)
      await removeSymbolicLinks(copy, limits)
      bases.push(copy)
    }
    await work(bases)
  } finally {
    await removeTree(scratch)
  }
}
