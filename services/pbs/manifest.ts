import { createHash } from 'node:crypto'
import { type BigIntStats, closeSync, lstatSync, openSync, readdirSync, readlinkSync, readSync } from 'node:fs'
import { setImmediate } from 'node:timers/promises'
import { sha256 } from '#runtime/secrets'
import type { Version } from '#types/backup'
import { BYTES, isTooLong, pathIn } from './files/paths.ts'
import { outlastTick, stampOf } from './files/stamps.ts'

const CHUNK = Buffer.allocUnsafe(256 * 1024)
const SLICE_MS = 20

export interface Manifest {
  /** As `sha256sum --check` reads it. Modes, folders and links are in its comments. */
  content: Buffer
  digest: string
  /** The names of each file that has several. They are no part of `content`, so that older programs can check that. */
  hardLinks: string[][]
  linksDigest: string
  files: number
  bytes: number
  largest: number
  hasHoles: boolean
  /** The hash of each file, by its path and by its inode. */
  byPath: Map<string, string>
  byInode: Map<string, string>
  /** For an export: the hash of each file by its stamp. */
  byStamp: Map<string, string>
  /** The files and folders that have a set-id bit. */
  setId: string[]
  /** For an export: what is past the limits of a path. */
  leftOut: string[]
}

export interface Reading {
  signal?: AbortSignal
  /** Of a tree that was just read and still exists. The files that the two share are not read again. */
  known?: Manifest
  /**
   * Makes it the reading of an export, which applies the limits of a path. This is `byStamp` of the last one, and the
   * files that have not changed since are not read again.
   */
  lastExport?: ReadonlyMap<string, string>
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
  readonly findings: Pick<Manifest, 'byStamp' | 'setId' | 'leftOut'> = { byStamp: new Map(), setId: [], leftOut: [] }
  readonly namesByInode = new Map<bigint, string[]>()
  private sliceStart = performance.now()

  constructor(
    private readonly root: string,
    private readonly reading: Reading,
  ) {}

  async readFolder(folder: string): Promise<void> {
    for (const name of readdirSync(pathIn(this.root, folder), BYTES).sort()) {
      const path = `${folder}/${name}`
      if (this.reading.lastExport && isTooLong(path)) {
        this.findings.leftOut.push(path)
        continue
      }
      const location = pathIn(this.root, path)
      const entry = lstatSync(location, { bigint: true })
      if (entry.mode & 0o6000n) this.findings.setId.push(path)
      // Not the set-id bits, which every receiver drops.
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

  private async addFile(path: string, entry: BigIntStats): Promise<string> {
    const { ino, nlink, size, blocks } = entry
    const { totals } = this
    const inode = String(ino)
    const hash = this.reading.known?.byInode.get(inode) ?? (await this.hashUnlessKnown(path, entry))
    if (nlink > 1) {
      const names = this.namesByInode.get(ino) ?? []
      names.push(path)
      this.namesByInode.set(ino, names)
    }
    totals.files += 1
    totals.bytes += Number(size)
    totals.largest = Math.max(totals.largest, Number(size))
    totals.hasHoles ||= blocks * 512n < size
    totals.byPath.set(path, hash)
    totals.byInode.set(inode, hash)
    return hash
  }

  private async hashUnlessKnown(path: string, entry: BigIntStats): Promise<string> {
    const { lastExport } = this.reading
    if (!lastExport) return this.hashOf(path)
    const stamp = stampOf(entry)
    let hash = lastExport.get(stamp)
    if (!hash) {
      await outlastTick(entry.ctimeNs)
      hash = await this.hashOf(path)
    }
    this.findings.byStamp.set(stamp, hash)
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
  const hardLinks = [...reader.namesByInode.values()].filter((names) => names.length > 1)
  const digests = { digest: sha256(content), linksDigest: sha256(JSON.stringify(hardLinks)) }
  return { content, hardLinks, ...digests, ...reader.totals, ...reader.findings }
}

/** A version that an older slapstack exported does not say which hard links it has. */
export function hasLinksOf({ linksDigest }: Version, found: Pick<Version, 'linksDigest'>): boolean {
  return linksDigest === undefined || linksDigest === found.linksDigest
}

export function matches(version: Version, found: Pick<Version, 'digest' | 'linksDigest'>): boolean {
  return version.digest === found.digest && hasLinksOf(version, found)
}
