import { appendFile, mkdir, readdir, rename, rm, stat, utimes } from 'node:fs/promises'
import { join } from 'node:path'
import { isClockSettled } from '#runtime/system/clock'
import { unlessMissing } from '#runtime/system/files'
import { DAY, SECOND } from '#runtime/time'
import { type AccessLogEntry, errorLogLine } from '../access-log.ts'

const MAX_FILE_BYTES = 5 * 1024 * 1024
/** This limits the text that waits for one file between two writes. Further lines are dropped. */
const MAX_WAITING_LENGTH = 1024 * 1024
const KEPT_AFTER_LEAVING_MS = 7 * DAY

export const LOG_NAMES = ['access.log', 'access.log.1', 'error.log', 'error.log.1']

/** Writes each site's access log and error log, and keeps one older file of each. */
export class SiteLogs {
  private waiting = new Map<string, string>()

  constructor(private readonly folder: string) {}

  pathOf(site: string, name: string): string {
    return join(this.folder, site, name)
  }

  add({ site, access, error }: AccessLogEntry): void {
    this.queue(`${site}/access.log`, access)
    if (error) this.queue(`${site}/error.log`, error)
  }

  addError(site: string, text: string): void {
    this.queue(`${site}/error.log`, errorLogLine(Date.now() / SECOND, text))
  }

  /** Only one call may run at a time. */
  async write(): Promise<void> {
    const { waiting } = this
    this.waiting = new Map()
    for (const [name, text] of waiting) {
      const path = join(this.folder, name)
      // rotateAbove is not used here, since it blocks, and every request waits for this process.
      const present = await unlessMissing(stat(path))
      if (!present) await mkdir(join(path, '..'), { recursive: true })
      else if (present.size + text.length > MAX_FILE_BYTES) await rename(path, `${path}.1`)
      await appendFile(path, text, { mode: 0o600 })
    }
  }

  /**
   * Deletes the logs of sites that left a week ago, so that one that is rejected or stopped for a while keeps its logs.
   */
  async prune(isServed: (site: string) => boolean, now: number): Promise<void> {
    if (!isClockSettled()) return
    for (const site of (await unlessMissing(readdir(this.folder))) ?? []) {
      const folder = join(this.folder, site)
      // The folder's time says when its site was last seen to be served.
      if (isServed(site)) await utimes(folder, new Date(now), new Date(now))
      else if (now - (await stat(folder)).mtimeMs > KEPT_AFTER_LEAVING_MS) await rm(folder, { recursive: true })
    }
  }

  private queue(name: string, line: string): void {
    const text = this.waiting.get(name) ?? ''
    if (text.length < MAX_WAITING_LENGTH) this.waiting.set(name, text + line)
  }
}
