import { chmod, copyFile, readFile, stat, utimes } from 'node:fs/promises'
import { join } from 'node:path'
import { renameDurably, writeAtomically } from '#runtime/system/atomic-write'
import { unlessMissing } from '#runtime/system/files'
import { flushFileSystem } from '../files/flush.ts'
import { buildManifest, checksumLine, type Manifest } from '../files/manifest.ts'
import { PATH_ENCODING, pathIn } from '../files/paths.ts'
import type { RunLimits } from '../limits.ts'
import { blockSizeOption } from '../transfer/rsync-options.ts'
import { type Archive, type ArchivedVersion, DELTA_FILE, STAYS_WHOLE_FILE, WHOLE_FOLDER } from './archive.ts'
import { writeChecksumFile } from './checksum-files.ts'
import { applyDelta, writeDelta } from './deltas.ts'
import { checkTree, WRONG_HARD_LINKS } from './rebuild.ts'

/** After this many deltas a version stays whole. That bounds the time of a restore, and the reach of damage. */
const MAX_CHAIN_LENGTH = 99

type Pair = [older: ArchivedVersion, newer: ArchivedVersion]

/** Returns the oldest version that should have a delta and has none, with the next newer version. */
export function nextToCompact(
  versions: readonly ArchivedVersion[],
  isDamaged: (id: number) => boolean,
): Pair | undefined {
  const isUsable = ({ id, isWhole, version }: ArchivedVersion): boolean =>
    isWhole && version !== undefined && !isDamaged(id)
  let chain = 0
  for (const [index, older] of versions.entries()) {
    const newer = versions[index + 1]
    const needsDelta = !older.hasDelta && !older.staysWhole && chain < MAX_CHAIN_LENGTH
    if (newer && needsDelta && isUsable(older) && isUsable(newer)) return [older, newer]
    chain = older.hasDelta ? chain + 1 : 0
  }
  return undefined
}

/** Overwrites a file in place, so that every version that shares the file is repaired. */
async function overwrite(target: Buffer, source: Buffer): Promise<void> {
  const { mode, atime, mtime } = await stat(target)
  await chmod(target, mode | 0o200)
  await copyFile(source, target)
  await chmod(target, mode)
  await utimes(target, atime, mtime)
}

async function manifestLinesOf(tree: string): Promise<string[]> {
  return (await unlessMissing(readFile(join(tree, 'manifest'), PATH_ENCODING)))?.split('\n') ?? []
}

/**
 * rsync would follow a link that has replaced a folder, and the delta could then depend on files outside the archive.
 */
async function hasFolderBecomeLink([older, newer]: Pair): Promise<boolean> {
  const newerLines = new Set(await manifestLinesOf(join(newer.folder, WHOLE_FOLDER)))
  const folders = (await manifestLinesOf(join(older.folder, WHOLE_FOLDER))).filter((line) =>
    line.startsWith('# folder '),
  )
  return folders.some((line) => newerLines.has(line.replace(/^# folder \d+/, '# link')))
}

/** Repairs the damaged files of a tree with the good copies in a newer tree. */
async function repairFromNewer(tree: string, found: Manifest, newerTree: string, limits: RunLimits): Promise<void> {
  const wanted = new Set(await manifestLinesOf(tree))
  const [data, newerData] = [join(tree, 'data'), join(newerTree, 'data')]
  for (const [path, hash] of (await buildManifest(newerData, limits)).byPath) {
    const differs = found.byPath.has(path) && found.byPath.get(path) !== hash
    if (differs && wanted.has(checksumLine(hash, path))) await overwrite(pathIn(data, path), pathIn(newerData, path))
  }
}

/** Writes a delta, and keeps it only if the version can be rebuilt from it. Otherwise returns what was wrong. */
async function tryDelta(
  [older, newer]: Pair,
  options: string[],
  scratch: string,
  limits: RunLimits,
): Promise<string | undefined> {
  const trees = { older: join(older.folder, WHOLE_FOLDER), newer: join(newer.folder, WHOLE_FOLDER) }
  const blockSize = blockSizeOption(...[older, newer].flatMap(({ version }) => version ?? []))
  const delta = await writeDelta({ ...trees, options: [blockSize, ...options] }, scratch, limits)
  const rebuilt = join(scratch, 'proof')
  await applyDelta(delta, trees.newer, rebuilt, limits)
  const { damage } = await checkTree(rebuilt, older, limits)
  if (damage) return damage
  await flushFileSystem(delta, limits.signal)
  await writeChecksumFile(delta, join(older.folder, DELTA_FILE))
  await renameDurably(delta, join(older.folder, DELTA_FILE))
  older.hasDelta = true
  return undefined
}

async function keepWhole(stored: ArchivedVersion): Promise<undefined> {
  await writeAtomically(join(stored.folder, STAYS_WHOLE_FILE), '')
  stored.staysWhole = true
}

/** Gives the older version its delta, or leaves it whole. Returns the damage that prevents it, if there is any. */
export function compactVersion(archive: Archive, pair: Pair, limits: RunLimits): Promise<string | undefined> {
  const [older, newer] = pair
  const attempt = (...options: string[]): Promise<string | undefined> =>
    archive.withScratch((scratch) => tryDelta(pair, options, scratch, limits))

  return archive.whileReading(pair, async () => {
    if (await hasFolderBecomeLink(pair)) return keepWhole(older)
    if (!(await attempt())) return undefined
    const tree = join(older.folder, WHOLE_FOLDER)
    const { manifest, damage } = await checkTree(tree, older, limits)
    if (!manifest) return damage
    if (damage) await repairFromNewer(tree, manifest, join(newer.folder, WHOLE_FOLDER), limits)
    // Files of one size and time can still differ.
    const mismatch = await attempt('--checksum')
    if (!mismatch) return undefined
    if (mismatch !== WRONG_HARD_LINKS || damage === WRONG_HARD_LINKS) return damage ?? 'no delta gives it back'
    // rsync cannot separate two equal files that the newer version has made hard links of one.
    return keepWhole(older)
  })
}
