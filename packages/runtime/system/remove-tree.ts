import { HOUR } from '../time.ts'
import { exists } from './files.ts'
import { isRoot } from './privileges.ts'
import { runOrFail } from './programs.ts'

/**
 * Deletes a folder with all that it holds, read-only folders included. It follows no link and crosses no mount point.
 */
export async function removeTree(path: string): Promise<void> {
  if (!(await exists(path))) return
  const find = (...action: string[]): Promise<string> =>
    runOrFail(`Deleting ${path}`, ['find', path, '-xdev', ...action], { timeoutMs: HOUR, cwd: '/' })
  // Root needs no permission, and must not chmod a path that a tenant could swap for a link.
  if (!isRoot()) await find('-type', 'd', '!', '-perm', '-u+rwx', '-exec', 'chmod', 'u+rwx', '{}', ';')
  await find('-delete')
}
