import { mkdir } from 'node:fs/promises'
import { join } from 'node:path'
import { describeError, isDiskFull, UserError } from '#runtime/errors'
import { hashFile } from '#runtime/system/files'
import { removeTree } from '#runtime/system/remove-tree'
import { buildManifest, hasLinksOf, type Manifest } from '../manifest.ts'
import { type Archive, DELTA, DESCRIPTION, type Stored, WHOLE } from './archive.ts'
import { isIntact } from './checksum-files.ts'
import { applyDelta, type Limits } from './deltas.ts'

/** What one version turned out to be. `tree` holds `data` and `manifest`, and lasts until the next step has ended. */
interface Step {
  stored: Stored
  tree?: string
  manifest?: Manifest
  damage?: string
}

export const OTHER_LINKS = 'its hard links are not those that were exported'

/** Reads a tree, and says whether both its files and its manifest are those of the version. */
export async function checkTree(
  tree: string,
  { version }: Stored,
  reading: { signal: AbortSignal; known?: Manifest },
): Promise<{ manifest?: Manifest; damage?: string }> {
  try {
    const manifest = await buildManifest(join(tree, 'data'), reading)
    // Without its description it is judged by its manifest alone, so that older versions can still be made from it.
    const stored = await hashFile(join(tree, 'manifest'))
    if (manifest.digest !== (version?.digest ?? stored))
      return { manifest, damage: 'its files do not match its manifest' }
    if (stored !== manifest.digest) return { manifest, damage: 'its manifest is damaged' }
    if (version && !hasLinksOf(version, manifest)) return { manifest, damage: OTHER_LINKS }
    return { manifest }
  } catch (error) {
    reading.signal.throwIfAborted()
    return { damage: `its files cannot be read (${describeError(error)})` }
  }
}

async function rebuild(stored: Stored, newer: Step | undefined, tree: string, limits: Limits): Promise<Step> {
  const delta = join(stored.folder, DELTA)
  if (!newer?.tree || newer.damage)
    return { stored, damage: `it is made from backup ${newer?.stored.id}, which is damaged` }
  if (!(await isIntact(delta))) return { stored, damage: `its ${DELTA} is damaged` }
  try {
    await mkdir(tree, { recursive: true })
    await applyDelta(delta, newer.tree, tree, limits)
    return { stored, tree }
  } catch (error) {
    if (isDiskFull(error) || limits.signal.aborted) throw error
    return { stored, damage: `its ${DELTA} does not fit backup ${newer.stored.id}: ${describeError(error)}` }
  }
}

/** Makes and checks each of these versions in turn, from the newest to the oldest. */
async function* walkBack(versions: readonly Stored[], scratch: string, limits: Limits): AsyncGenerator<Step> {
  let newer: Step | undefined
  for (const stored of versions.toReversed()) {
    const step: Step = stored.isWhole
      ? { stored, tree: join(stored.folder, WHOLE) }
      : await rebuild(stored, newer, join(scratch, String(stored.id)), limits)
    if (step.tree) Object.assign(step, await checkTree(step.tree, stored, { ...limits, known: newer?.manifest }))
    yield step
    if (newer) await removeTree(join(scratch, String(newer.stored.id)))
    newer = step
  }
}

/** Lends the files of a version. Whoever takes them checks them against its digest. */
export async function withVersion(
  archive: Archive,
  id: number,
  limits: Limits,
  work: (folder: string) => Promise<void>,
): Promise<void> {
  const fromIt = archive.versions.filter((stored) => stored.id >= id)
  if (fromIt[0]?.id !== id) throw new UserError({ code: 'NO_BACKUP', status: 404, message: `It has no backup ${id}.` })
  const chain = fromIt.slice(0, fromIt.findIndex(({ isWhole }) => isWhole) + 1 || undefined)

  async function lend(scratch: string): Promise<void> {
    for await (const { stored, tree, damage } of walkBack(chain, scratch, limits)) {
      if (!tree || damage) {
        const message = `Backup ${id} cannot be made, because of backup ${stored.id}: ${damage}.`
        throw new UserError({ code: 'BACKUP_DAMAGED', status: 409, message, remedy: 'Run "slapstack backup verify".' })
      }
      if (stored.id === id) await work(join(tree, 'data'))
    }
  }
  const [only] = chain
  // A whole one needs no scratch space, and no reading before its taker's.
  await archive.reading(chain, () =>
    only?.isWhole ? work(join(only.folder, WHOLE, 'data')) : archive.withScratch(lend),
  )
}

/** Makes and reads every version. Returns what is wrong, by id. */
export function findDamage(archive: Archive, limits: Limits): Promise<Record<string, string>> {
  const { versions } = archive
  async function checkAll(scratch: string): Promise<Record<string, string>> {
    const found: Record<string, string> = {}
    for await (const { stored, damage } of walkBack(versions, scratch, limits)) {
      const isDescribed = await isIntact(join(stored.folder, DESCRIPTION))
      const finding = isDescribed ? damage : `its ${DESCRIPTION} is damaged`
      if (finding) found[stored.id] = finding
    }
    return found
  }
  return archive.reading(versions, () => archive.withScratch(checkAll))
}
