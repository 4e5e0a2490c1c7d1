import { chmod, copyFile, readFile, stat, utimes } from 'node:fs/promises'
import { join } from 'node:path'
import { renameDurably } from '#runtime/files'
import { buildManifest, checksumLine, type Manifest, pathIn } from '../manifest.ts'
import { blockSizeFor, flushFileSystem } from '../rsync.ts'
import { type Archive, DELTA, type Stored, WHOLE } from './archive.ts'
import { applyDelta, type Limits, writeDelta } from './deltas.ts'
import { checkTree } from './history.ts'
import { seal } from './seals.ts'

/** After this many deltas a version stays whole. That bounds the time of a restore, and the reach of damage. */
const LONGEST_CHAIN = 99

type Pair = [older: Stored, newer: Stored]

/** The oldest version that should have a delta and has none, with the version that it is made from. */
export function nextToCompact(versions: readonly Stored[], isDamaged: (id: number) => boolean): Pair | undefined {
  const isSound = ({ id, isWhole, version }: Stored): boolean => isWhole && version !== undefined && !isDamaged(id)
  let chain = 0
  for (const [index, older] of versions.entries()) {
    const newer = versions[index + 1]
    if (newer && !older.hasDelta && chain < LONGEST_CHAIN && isSound(older) && isSound(newer)) return [older, newer]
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

/** Mends the damaged files of a tree with the good copies in a newer one. */
async function mend(tree: string, found: Manifest, newerTree: string, limits: Limits): Promise<void> {
  const wanted = new Set((await readFile(join(tree, 'manifest'), 'latin1')).split('\n'))
  const [data, newerData] = [join(tree, 'data'), join(newerTree, 'data')]
  for (const [path, hash] of (await buildManifest(newerData, limits)).byPath) {
    const isOther = found.byPath.has(path) && found.byPath.get(path) !== hash
    if (isOther && wanted.has(checksumLine(hash, path))) await overwrite(pathIn(data, path), pathIn(newerData, path))
  }
}

/** A delta counts only once the version has been made from it again. */
async function tryDelta([older, newer]: Pair, options: string[], scratch: string, limits: Limits): Promise<boolean> {
  const trees = { older: join(older.folder, WHOLE), newer: join(newer.folder, WHOLE) }
  const blockSize = blockSizeFor(...[older, newer].flatMap(({ version }) => version ?? []))
  const delta = await writeDelta({ ...trees, options: [blockSize, ...options] }, scratch, limits)
  const proof = join(scratch, 'proof')
  await applyDelta(delta, trees.newer, proof, limits)
  if ((await checkTree(proof, older, limits)).damage) return false
  await flushFileSystem(delta, limits.signal)
  await seal(delta, join(older.folder, DELTA))
  await renameDurably(delta, join(older.folder, DELTA))
  older.hasDelta = true
  return true
}

/** Gives the older version its delta. Returns the damage that prevents it, if there is any. */
export function compact(archive: Archive, pair: Pair, limits: Limits): Promise<string | undefined> {
  const [older, newer] = pair
  const attempt = (...options: string[]): Promise<boolean> =>
    archive.withScratch((scratch) => tryDelta(pair, options, scratch, limits))

  return archive.reading(pair, async () => {
    if (await attempt()) return undefined
    const tree = join(older.folder, WHOLE)
    const { manifest, damage } = await checkTree(tree, older, limits)
    if (!manifest) return damage
    if (damage) await mend(tree, manifest, join(newer.folder, WHOLE), limits)
    // Files of one size and time can still differ.
    return (await attempt('--checksum')) ? undefined : (damage ?? 'no delta gives it back')
  })
}
