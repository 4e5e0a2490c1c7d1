import { open, rm } from 'node:fs/promises'
import { dirname, join } from 'node:path'
import { StateFile } from '#runtime/storage/state-file'
import { writeAtomically } from '#runtime/system/atomic-write'
import { readIfExists } from '#runtime/system/files'
import type { Options } from '../escaping/values.ts'

export interface PartRecord {
  /** The digest of the options with which the part was installed, or null if the installation did not finish. */
  digest: string | null
  /** The paths that are deleted when the part is uninstalled. */
  paths: string[]
  /** The options that the installation returned. They are kept for recipes that install only once. */
  result?: Options
}

type Entry = [name: string, record: PartRecord]

interface Stored {
  parts: Entry[]
}

export async function removePaths(paths: Iterable<string>): Promise<void> {
  for (const path of paths) await rm(path, { recursive: true, force: true })
}

/** Until a run is complete, nothing is known to be unwanted, so all earlier paths stay on record. */
function merged(earlier: Iterable<Entry>, later: Iterable<Entry>): Entry[] {
  const parts = new Map(earlier)
  for (const [name, record] of later) {
    parts.set(name, { ...record, paths: [...new Set([...record.paths, ...(parts.get(name)?.paths ?? [])])] })
  }
  return [...parts]
}

function withTheirFolders(paths: readonly string[]): Set<string> {
  const all = new Set<string>()
  for (const start of paths) {
    for (let path = start; !all.has(path); path = dirname(path)) all.add(path)
  }
  return all
}

/** Parses a line of the journal. A line that a crash has cut short gives no entries. */
function entriesIn(line: string): Entry[] {
  try {
    return JSON.parse(line)
  } catch {
    return []
  }
}

/** An append-only log of the run so far. Each checkpoint adds a line, so its cost does not grow with the run. */
class Journal {
  private isBegun = false

  constructor(private readonly path: string) {}

  /** Returns undefined if there is no journal, which means that the last run was not interrupted. */
  async read(): Promise<Entry[] | undefined> {
    return (await readIfExists(this.path))?.split('\n').flatMap(entriesIn)
  }

  async add(entries: Entry[]): Promise<void> {
    if (!this.isBegun) await writeAtomically(this.path, '')
    this.isBegun = true
    const file = await open(this.path, 'a')
    try {
      await file.appendFile(`${JSON.stringify(entries)}\n`)
      await file.datasync()
    } finally {
      await file.close()
    }
  }

  async remove(): Promise<void> {
    await rm(this.path, { force: true })
  }
}

/** The record of a folder's parts, from which a run tells what to install, update and uninstall. */
export class InstalledParts {
  private readonly current = new Map<string, PartRecord>()
  /** The parts whose latest state is not in the journal yet. */
  private unjournaled: Entry[] = []

  private constructor(
    private readonly file: StateFile<Stored>,
    private readonly journal: Journal,
    private readonly before: ReadonlyMap<string, PartRecord>,
  ) {}

  static async open(directory: string): Promise<InstalledParts> {
    const file = new StateFile<Stored>(join(directory, '.installed.json'), 1)
    const journal = new Journal(join(directory, '.installed.journal'))
    const stored = (await file.read())?.parts ?? []
    const interrupted = await journal.read()
    const installed = new InstalledParts(file, journal, new Map(merged(stored, interrupted ?? [])))
    if (interrupted) await installed.save()
    return installed
  }

  earlier(name: string): PartRecord | undefined {
    return this.before.get(name)
  }

  begin(name: string): PartRecord {
    const record = { digest: null, paths: [] }
    this.current.set(name, record)
    this.unjournaled.push([name, record])
    return record
  }

  /** Makes the run so far outlast a crash. */
  async checkpoint(): Promise<void> {
    await this.journal.add(this.unjournaled)
    this.unjournaled = this.unjournaled.filter(([, { digest }]) => digest === null)
  }

  /** Ends a run that is not complete. */
  save(): Promise<void> {
    return this.write(merged(this.before, this.current))
  }

  /**
   * Ends a complete run, and deletes the paths that no part owns any more. Returns the names of the parts that are
   * gone.
   */
  async complete(): Promise<string[]> {
    const needed = withTheirFolders([...this.current.values()].flatMap(({ paths }) => paths))
    await removePaths([...this.before.values()].flatMap(({ paths }) => paths).filter((path) => !needed.has(path)))
    await this.write([...this.current])
    return [...this.before.keys()].filter((name) => !this.current.has(name))
  }

  private async write(parts: Entry[]): Promise<void> {
    await this.file.write({ parts })
    await this.journal.remove()
  }
}
