import { constants } from 'node:fs'
import { access, mkdir } from 'node:fs/promises'
import { dirname } from 'node:path'
import { describeError, errorCode, UserError } from '../errors.ts'
import { exists } from './files.ts'

/** Node's recursive mkdir loops for ever where a parent exists and still refuses with ENOENT, as /proc does. */
async function makeMissingDirectories(path: string, mode: number): Promise<void> {
  if (await exists(path)) return
  await makeMissingDirectories(dirname(path), 0o755)
  try {
    await mkdir(path, { mode })
  } catch (error) {
    if (errorCode(error) !== 'EEXIST') throw error
  }
}

export async function ensureDirectory(path: string, mode = 0o700): Promise<void> {
  try {
    await makeMissingDirectories(path, mode)
    await access(`${path}/`, constants.R_OK | constants.W_OK | constants.X_OK)
  } catch (cause) {
    throw new UserError({
      code: 'FOLDER_UNUSABLE',
      message: `The folder ${path} cannot be used (${describeError(cause)}).`,
      remedy: 'Name a folder that you can write to with --dir, or correct its owner and mode.',
      cause,
    })
  }
}
