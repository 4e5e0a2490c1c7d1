import { mkdir, readdir, readFile } from 'node:fs/promises'
import { join } from 'node:path'
import { Semaphore } from '#runtime/async/semaphore'
import { randomToken } from '#runtime/secrets'
import { StateFile } from '#runtime/storage/state-file'
import { renameDurably, writeAtomically, writeJson } from '#runtime/system/atomic-write'
import { exists, unlessMissing } from '#runtime/system/files'
import { removeTree } from '#runtime/system/remove-tree'
import { DAY } from '#runtime/time'
import type { Version } from '#types/backup'
import type { Manifest } from '../files/manifest.ts'
import { matchesChecksumFile, writeChecksumFile } from './checksum-files.ts'

const FORMAT = 1
const INCOMING_FOLDER = 'incoming'
const ADOPTED_FOLDER = 'incoming-adopted'

/** Fills the folder that it is given with a version, verifies it and flushes it. */
type Receive = (into: string) => Promise<Manifest>

/** One folder under `versions`. */
export interface ArchivedVersion {
  readonly id: number
  readonly folder: string
  /** The content of version.json, or undefined if that file is damaged. */
  version: (Version & { archivedAt: string }) | undefined
  /** Whether the version lies in `whole`, as plain files. */
  isWhole: boolean
  /** Whether the version has a delta, which rebuilds it from the next newer version. */
  hasDelta: boolean
  /** Whether the version gets no delta, since rsync cannot rebuild it from the next newer version. */
  staysWhole: boolean
  /** While a version has readers, it is neither removed nor reduced to its delta. */
  readers: number
}

export const VERSION_FILE = 'version.json'
export const WHOLE_FOLDER = 'whole'
export const DELTA_FILE = 'delta.zst'
export const STAYS_WHOLE_FILE = 'stays-whole'

async function readVersionFolder(folder: string, id: number): Promise<ArchivedVersion> {
  const description = join(folder, VERSION_FILE)
  const version = (await matchesChecksumFile(description)) ? JSON.parse(await readFile(description, 'utf8')) : undefined
  const isWhole = await exists(join(folder, WHOLE_FOLDER))
  const hasDelta = await exists(join(folder, DELTA_FILE))
  const staysWhole = await exists(join(folder, STAYS_WHOLE_FILE))
  return { id, folder, version, isWhole, hasDelta, staysWhole, readers: 0 }
}

/**
 * The versions that one PBS keeps of a service. The newest is plain files, and older ones become reverse deltas.
 *
 * The order of writes makes sure that `versions` holds only complete, verified versions, whenever a crash comes:
 * - A new version is received in `incoming`, and verified and flushed there. It is then assembled in `scratch` with its
 *   manifest, its version.json and that file's checksum. One rename into `versions` comes last.
 * - A delta is made in `scratch`, and the version is rebuilt from it and checked. Then the delta is flushed, its
 *   checksum is written, and it is renamed into place (compaction.ts). Only after that may `whole` go.
 * - A version of another PBS is added before the oldest in the same way, whole or as a tested delta (history-copy.ts).
 * - Whatever is removed is first renamed into `scratch`, which is emptied at each start.
 */
export class Archive {
  private readonly commits = new Semaphore(1, DAY)
  private extensions = 0

  private constructor(
    private readonly directory: string,
    private stored: ArchivedVersion[],
  ) {}

  static async open(directory: string): Promise<Archive> {
    const marker = new StateFile(join(directory, 'archive.json'), FORMAT)
    await marker.read()
    await removeTree(join(directory, 'scratch'))
    for (const name of ['versions', 'scratch']) await mkdir(join(directory, name), { recursive: true })
    await marker.write({})
    const ids = (await readdir(join(directory, 'versions'))).filter((name) => /^\d+$/.test(name)).map(Number)
    const stored: ArchivedVersion[] = []
    for (const id of ids.sort((a, b) => a - b))
      stored.push(await readVersionFolder(join(directory, 'versions', `${id}`), id))
    return new Archive(directory, stored)
  }

  /** The versions, oldest first. */
  get versions(): readonly ArchivedVersion[] {
    return this.stored
  }

  /** While this is true, older versions are being added, and nothing should be pruned or compacted. */
  get isBeingExtended(): boolean {
    return this.extensions > 0
  }

  /** Adds a version, or replaces the newest. */
  async add(version: Version, receive: Receive): Promise<void> {
    const newest = this.stored.at(-1)
    await this.addWhole(version, INCOMING_FOLDER, receive, () => this.stored.at(-1) === newest)
  }

  /** Adds a version before the oldest. */
  async addOldest(version: Version, receive: Receive): Promise<void> {
    const precedesAll = (): boolean =>
      this.stored.every((stored) => stored.id > version.id && (stored.version ?? version).history === version.history)
    await this.addWhole(version, ADOPTED_FOLDER, receive, precedesAll)
  }

  /** Adds a version before the oldest, which is `base`. The delta must be flushed, and known to give the version back. */
  async addOldestDelta(version: Version, delta: string, base: Version): Promise<void> {
    async function fill(staged: string): Promise<void> {
      await renameDurably(delta, join(staged, DELTA_FILE))
      await writeChecksumFile(join(staged, DELTA_FILE))
    }
    await this.commit(version, fill, () => this.stored[0]?.id === base.id && version.id < base.id)
  }

  /** Deletes what an interrupted `addOldest` has kept for its next try. */
  async removeUnfinishedAdoption(): Promise<void> {
    const names = (await readdir(this.directory)).filter((name) => name.startsWith(ADOPTED_FOLDER))
    for (const name of names) await this.discard(join(this.directory, name))
  }

  async whileExtending(work: () => Promise<void>): Promise<void> {
    this.extensions += 1
    try {
      await work()
    } finally {
      this.extensions -= 1
    }
  }

  /** Only the oldest version can go, since each delta needs the next newer one. Returns false if it is in use. */
  async removeOldest(): Promise<boolean> {
    const [oldest, ...others] = this.stored
    if (!oldest || oldest.readers > 0 || this.isBeingExtended) return false
    this.stored = others
    await this.discard(oldest.folder)
    return true
  }

  /** Deletes the plain files of a version that has its delta, unless the version is being read. */
  async reduceToDelta(stored: ArchivedVersion): Promise<void> {
    if (!stored.hasDelta || !stored.isWhole || stored.readers > 0) return
    stored.isWhole = false
    await this.discard(join(stored.folder, WHOLE_FOLDER))
  }

  /** Keeps the versions from being removed or reduced while `work` runs. */
  async whileReading<T>(versions: readonly ArchivedVersion[], work: () => Promise<T>): Promise<T> {
    for (const stored of versions) stored.readers += 1
    try {
      return await work()
    } finally {
      for (const stored of versions) stored.readers -= 1
    }
  }

  /** Calls `work` with an unused path, and afterwards deletes whatever lies there. */
  async withScratch<T>(work: (path: string) => Promise<T>): Promise<T> {
    const path = join(this.directory, 'scratch', randomToken(8))
    try {
      return await work(path)
    } finally {
      await removeTree(path)
    }
  }

  private async addWhole(version: Version, name: string, receive: Receive, stillFits: () => boolean): Promise<void> {
    const incoming = join(this.directory, name)
    const manifest = await receive(incoming)
    async function fill(staged: string): Promise<void> {
      await mkdir(join(staged, WHOLE_FOLDER))
      await renameDurably(incoming, join(staged, WHOLE_FOLDER, 'data'))
      await writeAtomically(join(staged, WHOLE_FOLDER, 'manifest'), manifest.content)
    }
    await this.commit(version, fill, stillFits)
  }

  /** A pull and an adoption can run at once, so each must check that its version still fits where it was meant to go. */
  private commit(version: Version, fill: (staged: string) => Promise<void>, stillFits: () => boolean): Promise<void> {
    return this.withScratch((scratch) =>
      this.commits.run(async () => {
        if (!stillFits()) throw new Error(`The archive changed while backup ${version.id} was on its way.`)
        const staged = join(scratch, 'entry')
        const folder = join(this.directory, 'versions', String(version.id))
        await mkdir(staged, { recursive: true })
        await fill(staged)
        await writeJson(join(staged, VERSION_FILE), { ...version, archivedAt: new Date().toISOString() })
        await writeChecksumFile(join(staged, VERSION_FILE))
        await unlessMissing(renameDurably(folder, join(scratch, 'replaced')))
        await renameDurably(staged, folder)
        const added = await readVersionFolder(folder, version.id)
        this.stored = [...this.stored.filter(({ id }) => id !== version.id), added].sort((a, b) => a.id - b.id)
      }),
    )
  }

  /** Removes a folder in one step, and needs no free space to do so. */
  private async discard(path: string): Promise<void> {
    await this.withScratch((scratch) => unlessMissing(renameDurably(path, scratch)))
  }
}
