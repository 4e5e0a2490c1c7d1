import { rm } from 'node:fs/promises'
import { join } from 'node:path'
import { StateFile } from '#runtime/format'
import type { Options } from './values.ts'

export interface PartRecord {
  /** Of the options with which it was installed. Null if it failed part of the way. */
  digest: string | null
  /** What uninstalling it deletes. */
  paths: string[]
  /** What its installation returned, for the recipes that do not repeat it. */
  result?: Options
}

interface Stored {
  parts: [string, PartRecord][]
}

export async function removePaths(paths: Iterable<string>): Promise<void> {
  for (const path of paths) await rm(path, { recursive: true, force: true })
}

/** The record of a folder's parts, from which a run tells what to install, update and uninstall. */
export class Installed {
  private readonly current = new Map<string, PartRecord>()

  private constructor(
    private readonly file: StateFile<Stored>,
    private readonly before: ReadonlyMap<string, PartRecord>,
  ) {}

  static async open(directory: string): Promise<Installed> {
    const file = new StateFile<Stored>(join(directory, '.installed.json'), 1)
    return new Installed(file, new Map((await file.read())?.parts))
  }

  earlier(name: string): PartRecord | undefined {
    return this.before.get(name)
  }

  begin(name: string): PartRecord {
    const record = { digest: null, paths: [] }
    this.current.set(name, record)
    return record
  }

  /** Until a run is complete, nothing is known to be unwanted, so all earlier paths stay on record. */
  async save(): Promise<void> {
    const parts = new Map(this.before)
    for (const [name, record] of this.current) {
      parts.set(name, { ...record, paths: [...new Set([...record.paths, ...(parts.get(name)?.paths ?? [])])] })
    }
    await this.file.write({ parts: [...parts] })
  }

  /** Deletes what no part owns any more. Returns the parts that are gone. */
  async complete(): Promise<string[]> {
    const owned = [...this.current.values()].flatMap(({ paths }) => paths)
    const isOwned = (path: string): boolean => owned.some((own) => own === path || own.startsWith(`${path}/`))
    await removePaths([...this.before.values()].flatMap(({ paths }) => paths).filter((path) => !isOwned(path)))
    await this.file.write({ parts: [...this.current] })
    return [...this.before.keys()].filter((name) => !this.current.has(name))
  }
}
