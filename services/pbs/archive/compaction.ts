import { chmod, copyFile, readFile, stat, utimes } from 'node:fs/promises'
import { join } from 'node:path'
import { renameDurably, unlessMissing, writeAtomically } from '#runtime/system/files'
import { BYTES, pathIn } from '../files/paths.ts'
import { buildManifest, checksumLine, type Manifest } from '../manifest.ts'
import { flushFileSystem } from '../rsync.ts'
import { blockSizeFor } from '../transfer/rsync-options.ts'
import { type Archive, DELTA, STAYS_WHOLE, type Stored, WHOLE } from './archive.ts'
import { seal } from './checksum-files.ts'
import { applyDelta, type Limits, writeDelta } from './deltas.ts'
import { checkTree, OTHER_LINKS } from './rebuild.ts'

/** After this many deltas a version stays whole. That bounds the time of a restore, and the reach of damage. */
const LONGEST_CHAIN = 99

type Pair = [older: Stored, newer: Stored]

/** The oldest version that should have a delta and has none, with the version that it is made from. */
export function nextToCompact(versions: readonly Stored[], isDamaged: (id: number) => boolean): Pair | undefined {
  const isSound = ({ id, isWhole, version }: Stored): boolean => isWhole && version !== undefined && !isDamaged(id)
  let chain = 0
  for (const [index, older] of versions.entries()) {
    const newer = versions[index + 1]
    const needsDelta = !older.hasDelta && !older.staysWhole && chain < LONGEST_CHAIN
    if (newer && needsDelta && isSound(older) && isSound(newer)) return [older, newer]
    chain = older.hasDelta ? chain + 1 : 0
  }
  return undefined
}

/** In place, so that every version that shares the file is mended. */
async function overwrite(target: Buffer, source: Buffer): Promise<void> {
  const { mode, atime, mtime } = await stat(target)
  await chmod(target, mode | 0o200)
  await copyFile(source, target)
  await chmod(target, mode)
  await utimes(target, atime, mtime)
}

async function manifestLinesOf(tree: string): Promise<string[]> {
  return (await unlessMissing(readFile(join(tree, 'manifest'), BYTES)))?.split('\n') ?? []
}

/** rsync would follow that link, and the delta would then depend on files that may lie outside the archive. */
async function hasFolderBecomeLink([older, newer]: Pair): Promise<boolean> {
  const newerLines = new Set(await manifestLinesOf(join(newer.folder, WHOLE)))
  const folders = (await manifestLinesOf(join(older.folder, WHOLE))).filter((line) => line.startsWith('# folder '))
  return folders.some((line) => newerLines.has(line.replace(/^# folder \d+/, '# link')))
}

/** Mends the damaged files of a tree with the good copies in a newer one. */
async function mend(tree: string, found: Manifest, newerTree: string, limits: Limits): Promise<void> {
  const wanted = new Set(await manifestLinesOf(tree))
  const [data, newerData] = [join(tree, 'data'), join(newerTree, 'data')]
  for (const [path, hash] of (await buildManifest(newerData, limits)).byPath) {
    const isOther = found.byPath.has(path) && found.byPath.get(path) !== hash
    if (isOther && wanted.has(checksumLine(hash, path))) await overwrite(pathIn(data, path), pathIn(newerData, path))
  }
}

/** A delta counts only once the version has been made from it again. Returns what was wrong with the result. */
async function tryDelta(
  [older, newer]: Pair,
  options: string[],
  scratch: string,
  limits: Limits,
): Promise<string | undefined> {
  const trees = { older: join(older.folder, WHOLE), newer: join(newer.folder, WHOLE) }
  const blockSize = blockSizeFor(...[older, newer].flatMap(({ version }) => version ?? []))
  const delta = await writeDelta({ ...trees, options: [blockSize, ...options] }, scratch, limits)
  const proof = join(scratch, 'proof')
  await applyDelta(delta, trees.newer, proof, limits)
  const { damage } = await checkTree(proof, older, limits)
  if (damage) return damage
  await flushFileSystem(delta, limits.signal)
  await seal(delta, join(older.folder, DELTA))
  await renameDurably(delta, join(older.folder, DELTA))
  older.hasDelta = true
  return undefined
}

async function keepWhole(stored: Stored): Promise<undefined> {
  await writeAtomically(join(stored.folder, STAYS_WHOLE), '')
  stored.staysWhole = true
}

/** Gives the older version its delta, or leaves it whole. Returns the damage that prevents it, if there is any. */
export function compact(archive: Archive, pair: Pair, limits: Limits): Promise<string | undefined> {
  const [older, newer] = pair
  const attempt = (...options: string[]): Promise<string | undefined> =>
    archive.withScratch((scratch) => tryDelta(pair, options, scratch, limits))

  return archive.reading(pair, async () => {
    if (await hasFolderBecomeLink(pair)) return keepWhole(older)
    if (!(await attempt())) return undefined
    const tree = join(older.folder, WHOLE)
    const { manifest, damage } = await checkTree(tree, older, limits)
    if (!manifest) return damage
    if (damage) await mend(tree, manifest, join(newer.folder, WHOLE), limits)
    // Files of one size and time can still differ.
    const flaw = await attempt('--checksum')
    if (!flaw) return undefined
    if (flaw !== OTHER_LINKS || damage === OTHER_LINKS) return damage ?? 'no delta gives it back'
    // rsync cannot part two equal files that the newer version has made one.
    return keepWhole(older)
  })
}
