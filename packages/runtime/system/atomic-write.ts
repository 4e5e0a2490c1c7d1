import { randomBytes } from 'node:crypto'
import { lstat, open, readdir, readFile, rename, rm, stat } from 'node:fs/promises'
import { basename, dirname, join } from 'node:path'
import { HOUR } from '../time.ts'
import { type FileOwner, readIfExists, unlessMissing } from './files.ts'

export interface WriteOptions {
  mode?: number
  owner?: FileOwner
}

export async function syncToDisk(path: string): Promise<void> {
  const handle = await open(path, 'r')
  try {
    await handle.sync()
  } finally {
    await handle.close()
  }
}

export async function renameDurably(from: string, to: string): Promise<void> {
  await rename(from, to)
  await syncToDisk(dirname(to))
}

async function hasContentAndMode(path: string, content: Buffer, mode: number): Promise<boolean> {
  const current = await unlessMissing(stat(path))
  if (current?.size !== content.length || (current.mode & 0o777) !== mode) return false
  return content.equals(await readFile(path))
}

const cleanedFolders = new Set<string>()

/**
 * A writer that was killed leaves its temporary file, which may hold a key. This removes such files, once for each
 * folder. A recent file stays, because its writer may still be running.
 */
async function removeStaleTemporaryFiles(folder: string): Promise<void> {
  if (cleanedFolders.has(folder)) return
  cleanedFolders.add(folder)
  const names = (await readdir(folder).catch(() => [])).filter((name) => /^\..+\.partial-[0-9a-f]{8}$/.test(name))
  for (const path of names.map((name) => join(folder, name))) {
    const found = await unlessMissing(lstat(path))
    if (found?.isFile() && Date.now() - found.mtimeMs > HOUR) await rm(path).catch(() => undefined)
  }
}

/** Replaces a file atomically and durably. A file that already has this content and mode is left untouched. */
export async function writeAtomically(path: string, data: string | Buffer, options: WriteOptions = {}): Promise<void> {
  const { mode = 0o600, owner } = options
  const content = Buffer.from(data)
  if (await hasContentAndMode(path, content, mode)) return

  const temporary = join(dirname(path), `.${basename(path)}.partial-${randomBytes(4).toString('hex')}`)
  await removeStaleTemporaryFiles(dirname(path))
  const handle = await open(temporary, 'wx', 0o600)
  try {
    await handle.writeFile(content)
    if (owner) await handle.chown(owner.uid, owner.gid)
    await handle.chmod(mode)
    await handle.sync()
    await renameDurably(temporary, path)
  } catch (error) {
    await rm(temporary, { force: true })
    throw error
  } finally {
    await handle.close()
  }
}

export function writeJson(path: string, value: unknown, options?: WriteOptions): Promise<void> {
  return writeAtomically(path, `${JSON.stringify(value, null, 2)}\n`, options)
}

/** Returns a file's text, after writing it first if the file is absent. */
export async function readOrCreate(
  path: string,
  create: () => string | Promise<string>,
  options?: WriteOptions,
): Promise<string> {
  const existing = await readIfExists(path)
  if (existing !== undefined) return existing
  const content = await create()
  await writeAtomically(path, content, options)
  return content
}
