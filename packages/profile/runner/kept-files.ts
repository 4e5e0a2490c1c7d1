import { lstat, mkdir, readFile, realpath, stat } from 'node:fs/promises'
import { dirname, join, relative, resolve } from 'node:path'
import { gunzipSync, gzipSync } from 'node:zlib'
import { UserError } from '#runtime/errors'
import { writeAtomically } from '#runtime/system/atomic-write'
import { unlessMissing } from '#runtime/system/files'
import { isInside } from '../recipes/paths.ts'

/** This equals `MAX_KEPT_LENGTH` of the API's types. Importing those would double the time that the runner takes to start. */
export const MAX_PACKED_LENGTH = 6 * 1024 * 1024
const FORMAT = 1
const PERMISSIONS = 0o777

interface KeptFile {
  /** The path is relative to the partition. */
  path: string
  mode: number
  base64: string
}

interface Package {
  format: number
  files: KeptFile[]
}

function keptFilesError(message: string, remedy: string): UserError {
  return new UserError({ code: 'KEPT_FILES', message, remedy })
}

/** Packs those of the files that exist. Returns undefined if none does. */
export async function packKeptFiles(partition: string, paths: Iterable<string>): Promise<string | undefined> {
  const files: KeptFile[] = []
  for (const absolute of [...paths].sort()) {
    const path = relative(partition, absolute)
    const found = await unlessMissing(stat(absolute))
    if (!found) continue
    if (!found.isFile())
      throw keptFilesError(`${path} is not a file, so it cannot be kept.`, 'Name each file in "keep".')
    files.push({ path, mode: found.mode & PERMISSIONS, base64: await readFile(absolute, 'base64') })
  }
  if (files.length === 0) return undefined

  const packed = gzipSync(JSON.stringify({ format: FORMAT, files } satisfies Package)).toString('base64')
  if (packed.length <= MAX_PACKED_LENGTH) return packed
  throw keptFilesError(
    `Its kept files take ${packed.length} bytes when packed, and the master keeps at most ${MAX_PACKED_LENGTH}.`,
    'Name fewer files in "keep", or do not declare the instance stateless.',
  )
}

function leavesPartition(path: string): UserError {
  return keptFilesError(
    `The kept file ${JSON.stringify(path)} would lie outside the partition, so it was not written.`,
    'Destroy the instance, and request it again.',
  )
}

/** Makes the folders of a file one by one, so that a symbolic link cannot lead out of the partition. */
async function makeFoldersOf(partition: string, path: string): Promise<void> {
  let folder = partition
  for (const name of relative(partition, dirname(path)).split('/').filter(Boolean)) {
    folder = join(folder, name)
    await mkdir(folder, { recursive: true })
    if (!isInside(partition, await realpath(folder))) throw leavesPartition(relative(partition, path))
  }
}

/** Writes the packed files into a partition. A file that exists there is newer, and stays. */
export async function restoreKeptFiles(directory: string, packed: string): Promise<void> {
  const { format, files }: Package = JSON.parse(gunzipSync(Buffer.from(packed, 'base64')).toString())
  if (format !== FORMAT) {
    throw keptFilesError('A newer slapstack has packed its kept files.', 'Upgrade slapstack on this computer.')
  }
  const partition = await realpath(directory)
  for (const { path, mode, base64 } of files) {
    const target = resolve(partition, path)
    if (!isInside(partition, target)) throw leavesPartition(path)
    await makeFoldersOf(partition, target)
    if (await unlessMissing(lstat(target))) continue
    await writeAtomically(target, Buffer.from(base64, 'base64'), { mode: mode & PERMISSIONS })
  }
}
