import { createHash } from 'node:crypto'
import { type BigIntStats, closeSync, lstatSync, openSync, readdirSync, readlinkSync, readSync } from 'node:fs'
import { setImmediate } from 'node:timers/promises'
import { sha256 } from '#runtime/secrets'

/** Names are bytes, and need not be text in any encoding. Here each byte is one character. */
const BYTES = 'latin1'
const CHUNK = Buffer.allocUnsafe(256 * 1024)
const SLICE_MS = 20

export interface Manifest {
  /** As `sha256sum --check` reads it. Modes, folders and links are in its comments. */
  content: Buffer
  digest: string
  files: number
  bytes: number
  largest: number
  hasHoles: boolean
  /** The hash of each file, by its path and by its inode. */
  byPath: Map<string, string>
  byInode: Map<string, string>
}

export interface Reading {
  signal?: AbortSignal
  /** Of a tree that was just read and still exists. The files that the two share are not read again. */
  known?: Manifest
}

export function pathIn(folder: string, path: string): Buffer {
  return Buffer.concat([Buffer.from(`${folder}/`), Buffer.from(path, BYTES)])
}

function escaped(name: string): string {
  return name.replaceAll('\\', '\\\\').replaceAll('\n', '\\n').replaceAll('\r', '\\r')
}

export function checksumLine(hash: string, path: string): string {
  const name = escaped(path)
  return `${name === path ? '' : '\\'}${hash}  ${name}`
}

/** It reads in slices of blocking calls, which are several times faster than others for small files. */
class TreeReader {
  readonly lines: string[] = []
  readonly totals = { files: 0, bytes: 0, largest: 0, hasHoles: false, byPath: new Map(), byInode: new Map() }
  private sliceStart = performance.now()

  constructor(
    private readonly root: string,
    private readonly reading: Reading,
  ) {}

  async readFolder(folder: string): Promise<void> {
    for (const name of readdirSync(pathIn(this.root, folder), BYTES).sort()) {
      const path = `${folder}/${name}`
      const location = pathIn(this.root, path)
      const entry = lstatSync(location, { bigint: true })
      // Not the set-id bits, which a restore drops.
      const mode = (entry.mode & 0o1777n).toString(8)
      if (entry.isSymbolicLink()) {
        this.lines.push(`# link ${escaped(path)}`, `# to ${escaped(readlinkSync(location, BYTES))}`)
      } else if (entry.isDirectory()) {
        this.lines.push(`# folder ${mode} ${escaped(path)}`)
        await this.readFolder(path)
      } else if (entry.isFile()) {
        this.lines.push(`# file ${mode}`, checksumLine(await this.addFile(path, entry), path))
      }
      if (this.isSliceOver()) await this.pause()
    }
  }

  private async addFile(path: string, { ino, size, blocks }: BigIntStats): Promise<string> {
    const { totals } = this
    const inode = String(ino)
    const hash = this.reading.known?.byInode.get(inode) ?? (await this.hashOf(path))
    totals.files += 1
    totals.bytes += Number(size)
    totals.largest = Math.max(totals.largest, Number(size))
    totals.hasHoles ||= blocks * 512n < size
    totals.byPath.set(path, hash)
    totals.byInode.set(inode, hash)
    return hash
  }

  private async hashOf(path: string): Promise<string> {
    const hash = createHash('sha256')
    const file = openSync(pathIn(this.root, path), 'r')
    try {
      for (let length = readSync(file, CHUNK); length > 0; length = readSync(file, CHUNK)) {
        hash.update(CHUNK.subarray(0, length))
        if (this.isSliceOver()) await this.pause()
      }
      return hash.digest('hex')
    } finally {
      closeSync(file)
    }
  }

  private isSliceOver(): boolean {
    return performance.now() - this.sliceStart > SLICE_MS
  }

  private async pause(): Promise<void> {
    await setImmediate()
    this.reading.signal?.throwIfAborted()
    this.sliceStart = performance.now()
  }
}

/** Describes all that a transfer must carry. Sockets, pipes and devices are left out, here and by the transfer. */
export async function buildManifest(directory: string, reading: Reading = {}): Promise<Manifest> {
  const reader = new TreeReader(directory, reading)
  await reader.readFolder('.')
  const content = Buffer.from(reader.lines.map((line) => `${line}\n`).join(''), BYTES)
  return { content, digest: sha256(content), ...reader.totals }
}
