import { mkdir, readdir, readFile } from 'node:fs/promises'
import { join } from 'node:path'
import { randomToken } from '#runtime/secrets'
import { StateFile } from '#runtime/storage/state-file'
import { exists, renameDurably, unlessMissing, writeAtomically, writeJson } from '#runtime/system/files'
import { removeTree } from '#runtime/system/remove-tree'
import type { Version } from '#types/backup'
import type { Manifest } from '../manifest.ts'
import { isIntact, seal } from './checksum-files.ts'

const FORMAT = 1

export interface Stored {
  readonly id: number
  readonly folder: string
  /** Undefined if its file is damaged. */
  version: (Version & { archivedAt: string }) | undefined
  /** Whether it lies in `whole`, as plain files. */
  isWhole: boolean
  /** Whether it has a delta, which makes it from the next newer version. */
  hasDelta: boolean
  /** Whether it gets no delta, since rsync cannot make it from the next newer version. */
  staysWhole: boolean
  /** While any read it, it is neither removed nor reduced to its delta. */
  readers: number
}

export const DESCRIPTION = 'version.json'
export const WHOLE = 'whole'
export const DELTA = 'delta.zst'
export const STAYS_WHOLE = 'stays-whole'

async function readStored(folder: string, id: number): Promise<Stored> {
  const description = join(folder, DESCRIPTION)
  const version = (await isIntact(description)) ? JSON.parse(await readFile(description, 'utf8')) : undefined
  const [isWhole, hasDelta] = [await exists(join(folder, WHOLE)), await exists(join(folder, DELTA))]
  const staysWhole = await exists(join(folder, STAYS_WHOLE))
  return { id, folder, version, isWhole, hasDelta, staysWhole, readers: 0 }
}

/** The history of one resilient service. Each thing enters and leaves `versions` by one rename, and after a check. */
export class Archive {
  private constructor(
    private readonly directory: string,
    private stored: Stored[],
  ) {}

  static async open(directory: string): Promise<Archive> {
    const marker = new StateFile(join(directory, 'archive.json'), FORMAT)
    await marker.read()
    await removeTree(join(directory, 'scratch'))
    for (const name of ['versions', 'scratch']) await mkdir(join(directory, name), { recursive: true })
    await marker.write({})
    const ids = (await readdir(join(directory, 'versions'))).filter((name) => /^\d+$/.test(name)).map(Number)
    const stored: Stored[] = []
    for (const id of ids.sort((a, b) => a - b)) stored.push(await readStored(join(directory, 'versions', `${id}`), id))
    return new Archive(directory, stored)
  }

  /** Oldest first. */
  get versions(): readonly Stored[] {
    return this.stored
  }

  /** `receive` must fill the folder that it is given, and verify it. The newest version can so be replaced. */
  async add(version: Version, receive: (into: string) => Promise<Manifest>): Promise<void> {
    const incoming = join(this.directory, 'incoming')
    const manifest = await receive(incoming)
    await this.withScratch(async (scratch) => {
      const [entry, folder] = [join(scratch, 'entry'), join(this.directory, 'versions', String(version.id))]
      await mkdir(join(entry, WHOLE), { recursive: true })
      await renameDurably(incoming, join(entry, WHOLE, 'data'))
      await writeAtomically(join(entry, WHOLE, 'manifest'), manifest.content)
      await writeJson(join(entry, DESCRIPTION), { ...version, archivedAt: new Date().toISOString() })
      await seal(join(entry, DESCRIPTION))
      await unlessMissing(renameDurably(folder, join(scratch, 'replaced')))
      await renameDurably(entry, folder)
      const added = await readStored(folder, version.id)
      this.stored = [...this.stored.filter(({ id }) => id !== version.id), added]
    })
  }

  /** Only the oldest can go, since each delta needs the next newer version. Returns false if it is being read. */
  async removeOldest(): Promise<boolean> {
    const [oldest, ...others] = this.stored
    if (!oldest || oldest.readers > 0) return false
    this.stored = others
    await this.discard(oldest.folder)
    return true
  }

  async reduceToDelta(stored: Stored): Promise<void> {
    if (!stored.hasDelta || !stored.isWhole || stored.readers > 0) return
    stored.isWhole = false
    await this.discard(join(stored.folder, WHOLE))
  }

  async reading<T>(versions: readonly Stored[], work: () => Promise<T>): Promise<T> {
    for (const stored of versions) stored.readers += 1
    try {
      return await work()
    } finally {
      for (const stored of versions) stored.readers -= 1
    }
  }

  /** Lends a path at which nothing lies yet. */
  async withScratch<T>(work: (path: string) => Promise<T>): Promise<T> {
    const path = join(this.directory, 'scratch', randomToken(8))
    try {
      return await work(path)
    } finally {
      await removeTree(path)
    }
  }

  /** It needs no free space. */
  private async discard(path: string): Promise<void> {
    await this.withScratch((scratch) => unlessMissing(renameDurably(path, scratch)))
  }
}
