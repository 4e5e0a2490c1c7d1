import { readdir } from 'node:fs/promises'
import { join } from 'node:path'
import { UserError } from '#runtime/errors'
import { hashFile, unlessMissing } from '#runtime/files'
import { EXECUTABLE_NAME, Executable } from '#types/profile-run'

/** The services, scripts and promises that a profile has left under `etc`. */
export async function listExecutables(partition: string): Promise<Executable[]> {
  const found: Executable[] = []
  for (const folder of Executable.properties.folder.enum) {
    const directory = join(partition, 'etc', folder)
    const names = (await unlessMissing(readdir(directory))) ?? []
    for (const name of names.filter((entry) => !entry.startsWith('.')).sort()) {
      if (!new RegExp(`^${EXECUTABLE_NAME}$`).test(name)) {
        throw new UserError({
          code: 'BAD_EXECUTABLE_NAME',
          message: `${JSON.stringify(name)} in etc/${folder} is not a usable name.`,
          remedy: 'Use up to 100 letters, digits and "_.@+-".',
        })
      }
      found.push({ folder, name, digest: await hashFile(join(directory, name)) })
    }
  }
  return found
}
