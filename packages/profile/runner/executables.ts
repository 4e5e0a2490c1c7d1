import { constants } from 'node:fs'
import { access, readdir, readFile, stat } from 'node:fs/promises'
import { join } from 'node:path'
import { errorCode, UserError } from '#runtime/errors'
import { hashFile, unlessMissing } from '#runtime/system/files'
import { EXECUTABLE_FOLDERS, EXECUTABLE_NAME, SERVICE_FOLDERS } from '#types/names'
import type { Executable, RunInput } from '#types/profile-run'

const MAX_SCRIPT_BYTES = 1024 * 1024

async function whyUnusable(path: string, name: string): Promise<string | undefined> {
  if (!new RegExp(EXECUTABLE_NAME).test(name)) return 'needs a name of up to 100 letters, digits and "_.@+-"'
  try {
    if (!(await stat(path)).isFile()) return 'is not a file'
    await access(path, constants.X_OK)
    return undefined
  } catch (error) {
    return errorCode(error) === 'ENOENT' ? 'is a link to nothing' : 'is not executable: give it "mode = 755"'
  }
}

/** Returns the sorted names in a folder, without the hidden ones. A missing folder has none. */
export async function namesIn(folder: string): Promise<string[]> {
  const names = (await unlessMissing(readdir(folder))) ?? []
  return names.filter((name) => !name.startsWith('.')).sort()
}

async function mentions(path: string, program: string): Promise<boolean> {
  return (await stat(path)).size <= MAX_SCRIPT_BYTES && (await readFile(path)).includes(program)
}

/** Lists the services, scripts and promises that a profile has left under `etc`. A link counts as its target. */
export async function listExecutables(
  { directory: partition, tools }: RunInput,
  auxiliary: ReadonlyMap<string, boolean>,
): Promise<Executable[]> {
  const found: Executable[] = []
  for (const folder of EXECUTABLE_FOLDERS) {
    const directory = join(partition, 'etc', folder)
    for (const name of await namesIn(directory)) {
      const path = join(directory, name)
      const reason = await whyUnusable(path, name)
      if (reason)
        throw new UserError({ code: 'BAD_EXECUTABLE', message: `${JSON.stringify(name)} in etc/${folder} ${reason}.` })
      const executable: Executable = { folder, name, digest: await hashFile(path), isAuxiliary: auxiliary.get(path) }
      if (SERVICE_FOLDERS.includes(folder) && (await mentions(path, tools.program))) executable.runsSlapstack = true
      found.push(executable)
    }
  }
  return found
}
