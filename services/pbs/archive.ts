import { mkdir, readdir } from 'node:fs/promises'
import { join } from 'node:path'
import { readIfExists, renameDurably, writeAtomically, writeJson } from '#runtime/files'
import { StateFile } from '#runtime/format'
import { removeTree } from '#runtime/remove-tree'
import type { Version } from '#types/backup'
import type { Manifest } from './manifest.ts'

const FORMAT = 1

/**
 * The history of one resilient service: `versions/ID` holds `data`, `manifest` and `version.json`. A version enters
 * and leaves by one rename, so whatever lies under `versions` is whole and was verified.
 */
export class Archive {
  private constructor(private readonly directory: string) {}

  static async open(directory: string): Promise<Archive> {
    const marker = new StateFile(join(directory, 'archive.json'), FORMAT)
    await marker.read()
    await mkdir(join(directory, 'versions'), { recursive: true })
    await marker.write({})
    return new Archive(directory)
  }

  /** Oldest first. */
  async versions(): Promise<Version[]> {
    const names = await readdir(join(this.directory, 'versions'))
    const versions: Version[] = []
    for (const name of names.filter((entry) => /^\d+$/.test(entry))) {
      // It may have been removed since the folder was listed.
      const text = await readIfExists(join(this.pathOf(Number(name)), 'version.json'))
      if (text) versions.push(JSON.parse(text))
    }
    return versions.sort((a, b) => a.id - b.id)
  }

  dataOf(id: number): string {
    return join(this.pathOf(id), 'data')
  }

  /** `receive` must fill the folder that it is given, and verify it. */
  async add(version: Version, receive: (into: string) => Promise<Manifest>): Promise<void> {
    const incoming = join(this.directory, 'incoming')
    await removeTree(incoming)
    await mkdir(incoming)
    const manifest = await receive(join(incoming, 'data'))
    await writeAtomically(join(incoming, 'manifest'), manifest.text)
    await writeJson(join(incoming, 'version.json'), version)
    await renameDurably(incoming, this.pathOf(version.id))
  }

  async remove(id: number): Promise<void> {
    const outgoing = join(this.directory, 'outgoing')
    await removeTree(outgoing)
    await renameDurably(this.pathOf(id), outgoing)
    await removeTree(outgoing)
  }

  private pathOf(id: number): string {
    return join(this.directory, 'versions', String(id))
  }
}
