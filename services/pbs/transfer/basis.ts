import { mkdir } from 'node:fs/promises'
import { join } from 'node:path'
import { exists } from '#runtime/system/files'
import { type RunOptions, runOrFail, runProgram } from '#runtime/system/programs'
import { removeTree } from '#runtime/system/remove-tree'

// rsync follows the symbolic links in a basis. Where one has become a folder, it would read and link files outside.

type Limits = Pick<RunOptions, 'timeoutMs' | 'signal'>

/** An absolute link, or one that climbs and does not end at a file. */
const MAY_LEAD_OUT = ['-type', 'l', '(', '-lname', '/*', '-o', '-lname', '*..*', '!', '-xtype', 'f', ')']

/** The copy shares all files with the original. */
export async function linkTree(from: string, to: string, { timeoutMs, signal }: Limits): Promise<void> {
  await removeTree(to)
  await runOrFail('cp', ['cp', '--archive', '--link', from, to], { timeoutMs, signal })
}

/** It leaves all folders writable. */
export async function removeSymbolicLinks(folder: string, { timeoutMs, signal }: Limits): Promise<void> {
  const unlock = ['-type', 'd', '!', '-perm', '-u+rwx', '-exec', 'chmod', 'u+rwx', '{}', ';']
  for (const action of [unlock, ['-type', 'l', '-delete']]) {
    await runOrFail('find', ['find', folder, ...action], { timeoutMs, signal })
  }
}

async function isSafe(folder: string, { timeoutMs, signal }: Limits): Promise<boolean> {
  const search = ['find', folder, ...MAY_LEAD_OUT, '-print', '-quit'] as const
  const { failure, output } = await runProgram(search, { capture: true, timeoutMs, signal })
  return !failure && !output
}

/** Lends those of the folders that exist. In place of one with such links it lends a copy without them, in `scratch`. */
export async function withSafeBases(
  folders: string[],
  scratch: string,
  limits: Limits,
  work: (bases: string[]) => Promise<void>,
): Promise<void> {
  const bases: string[] = []
  try {
    for (const [index, folder] of folders.entries()) {
      if (!(await exists(folder))) continue
      if (await isSafe(folder, limits)) {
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
