import { createHash, randomBytes } from 'node:crypto'
import { constants, createReadStream, readFileSync, statSync } from 'node:fs'
import { access, lstat, mkdir, open, readdir, readFile, rename, rm, stat } from 'node:fs/promises'
import { basename, dirname, join } from 'node:path'
import { describeError, errorCode, UserError } from '../errors.ts'
import { decodeText } from '../formats/text.ts'
import { HOUR } from '../time.ts'

export interface Owner {
  uid: number
  gid: number
}

export interface WriteOptions {
  mode?: number
  owner?: Owner
}

/** Resolves to undefined where the work fails because a file is absent. */
export async function unlessMissing<T>(work: Promise<T>): Promise<T | undefined> {
  try {
    return await work
  } catch (error) {
    if (errorCode(error) === 'ENOENT') return undefined
    throw error
  }
}

export function readIfExists(path: string): Promise<string | undefined> {
  return unlessMissing(readFile(path, 'utf8'))
}

export async function exists(path: string): Promise<boolean> {
  return (await unlessMissing(stat(path))) !== undefined
}

export async function hashFile(path: string | Buffer): Promise<string> {
  const hash = createHash('sha256')
  for await (const chunk of createReadStream(path)) hash.update(chunk)
  return hash.digest('hex')
}

async function syncToDisk(path: string): Promise<void> {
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

/**
 * Returns a reader that parses the file again whenever it has been replaced. A service that reads its settings this
 * way has applied a change as soon as the file is written, with no restart and no signal.
 */
export function liveFile<T>(path: string, parse: (text: string) => T): () => T {
  let cached: { version: string; value: T } | undefined
  return () => {
    const { ino, ctimeNs, size } = statSync(path, { bigint: true })
    const version = `${ino}:${ctimeNs}:${size}`
    if (cached?.version !== version) cached = { version, value: parse(decodeText(readFileSync(path), path)) }
    return cached.value
  }
}
