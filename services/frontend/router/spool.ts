import { type FileHandle, open, readdir, stat, writeFile } from 'node:fs/promises'
import { join } from 'node:path'
import { readIfExists, unlessMissing } from '#runtime/system/files'
import { ACCESS_SPOOL, SPOOL_FOLDER } from '../files.ts'

/** A chunk is more than the longest line, and small enough that requests do not wait while it is sorted. */
const CHUNK_BYTES = 512 * 1024
const CURSOR = join(SPOOL_FOLDER, 'cursor')

/** Follows the file to which Caddy logs, across its rolls and across the router's restarts. */
export class Spool {
  private readonly chunk = Buffer.alloc(CHUNK_BYTES)
  private file: { handle: FileHandle; inode: number; offset: number } | undefined

  /** Hands over the new lines in batches. Only one call may run at a time. */
  async drain(take: (lines: string[]) => Promise<void>): Promise<void> {
    this.file ??= await this.resume()
    const current = await unlessMissing(stat(ACCESS_SPOOL))
    await this.readOn(take)
    if (!current || current.ino === this.file?.inode) return
    await this.file?.handle.close()
    this.file = undefined
    const handle = await open(ACCESS_SPOOL)
    this.file = { handle, inode: (await handle.stat()).ino, offset: 0 }
    await this.readOn(take)
  }

  private async resume(): Promise<Spool['file']> {
    const [inode, offset = 0] = ((await readIfExists(CURSOR)) ?? '').split(' ').map(Number)
    for (const name of await readdir(SPOOL_FOLDER)) {
      const path = join(SPOOL_FOLDER, name)
      const found = await unlessMissing(stat(path))
      if (found && found.ino === inode && found.size >= offset) return { handle: await open(path), inode, offset }
    }
    return undefined
  }

  private async readOn(take: (lines: string[]) => Promise<void>): Promise<void> {
    const { file, chunk } = this
    while (file) {
      const { bytesRead } = await file.handle.read(chunk, 0, CHUNK_BYTES, file.offset)
      const isFull = bytesRead === CHUNK_BYTES
      const end = chunk.subarray(0, bytesRead).lastIndexOf('\n') + 1
      if (end === 0 && !isFull) return
      // The offset moves first, so that a full disk loses lines and does not repeat them.
      file.offset += end || CHUNK_BYTES
      await take(chunk.toString('utf8', 0, end).split('\n').slice(0, -1))
      await writeFile(CURSOR, `${file.inode} ${file.offset}`)
      if (!isFull) return
    }
  }
}
