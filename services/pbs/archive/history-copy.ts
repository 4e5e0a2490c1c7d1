import { createWriteStream } from 'node:fs'
import { mkdir } from 'node:fs/promises'
import { dirname, join } from 'node:path'
import { pipeline } from 'node:stream/promises'
import type { MemberClient } from '#client/apis/member'
import { isDiskFull } from '#runtime/errors'
import { hashFile } from '#runtime/system/files'
import { removeTree } from '#runtime/system/remove-tree'
import type { HistoryEntry, Version } from '#types/backup'
import { flushFileSystem } from '../files/flush.ts'
import type { Manifest } from '../files/manifest.ts'
import type { RunLimits } from '../limits.ts'
import { linkTree } from '../transfer/basis.ts'
import { pullVerified } from '../transfer/pull.ts'
import { type Archive, DELTA_FILE } from './archive.ts'
import { applyDelta } from './deltas.ts'
import { checkTree, withVersionFiles } from './rebuild.ts'

/** The checked files of the archive's oldest version. The folder `tree` holds `data` and `manifest`. */
interface Base {
  version: Version
  tree: string
  manifest: Manifest
}

/**
 * Extends an archive backwards with the versions of another PBS, one at a time and newest first.
 *
 * A delta recognises unchanged files by their times, which can differ between two copies of one version. So each copied
 * delta is tested here, by rebuilding its version. That tree is the base of the next test, so no chain is walked twice.
 */
export class HistoryCopy {
  private base: Base | undefined

  constructor(
    private readonly archive: Archive,
    private readonly from: MemberClient,
    private readonly scratch: string,
    private readonly limits: RunLimits,
  ) {}

  /** Adds a version before the oldest, and says in which form. */
  async add({ version, delta }: HistoryEntry): Promise<'as a delta' | 'whole'> {
    await mkdir(this.scratch, { recursive: true })
    const base = this.base ?? (await this.readOldest())
    const fits = base && delta?.base === base.version.id
    this.base = fits ? await this.copyDelta(version, delta.checksum, base) : undefined
    if (!this.base) await this.pullWhole(version, base)
    if (base) await removeTree(base.tree)
    return this.base ? 'as a delta' : 'whole'
  }

  /** Returns undefined if the archive is empty, or its oldest version is damaged. */
  private async readOldest(): Promise<Base | undefined> {
    const { archive, limits } = this
    const version = archive.versions[0]?.version
    if (!version) return undefined
    const tree = join(this.scratch, String(version.id))
    return this.checkedBase(version, tree, () =>
      withVersionFiles(archive, version.id, limits, (data) => linkTree(dirname(data), tree, limits)),
    )
  }

  /** Returns undefined, and adds nothing, unless the delta arrives intact and gives the version back. */
  private async copyDelta(version: Version, checksum: string, base: Base): Promise<Base | undefined> {
    const { limits } = this
    const delta = join(this.scratch, DELTA_FILE)
    await pipeline(await this.from.deltaOf(version.id), createWriteStream(delta), { signal: limits.signal })
    if ((await hashFile(delta)) !== checksum) return undefined
    const tree = join(this.scratch, String(version.id))
    const rebuilt = await this.checkedBase(version, tree, () => applyDelta(delta, base.tree, tree, limits), base)
    // A pull drops set-id bits, and a delta must not bring them in.
    if (!rebuilt || rebuilt.manifest.setId.length > 0) return undefined
    await flushFileSystem(delta, limits.signal)
    await this.archive.addOldestDelta(version, delta, base.version)
    return rebuilt
  }

  private async pullWhole(version: Version, base: Base | undefined): Promise<void> {
    // With no `basisVersion`, even an unchanged version gets the sender's times, which the sender's next delta needs.
    const basis = { basis: base && join(base.tree, 'data'), basisVersion: undefined }
    const pull = { from: this.from, version, ...basis, ...this.limits }
    await this.archive.addOldest(version, (into) => pullVerified({ ...pull, into }))
  }

  /** Has `fill` make the tree, and returns it as a base if it holds the version. */
  private async checkedBase(
    version: Version,
    tree: string,
    fill: () => Promise<void>,
    newer?: Base,
  ): Promise<Base | undefined> {
    const { signal } = this.limits
    try {
      await fill()
    } catch (error) {
      if (isDiskFull(error) || signal.aborted) throw error
      return undefined
    }
    const { manifest, damage } = await checkTree(tree, { version }, { signal, known: newer?.manifest })
    return manifest && !damage ? { version, tree, manifest } : undefined
  }
}
