import { mkdir } from 'node:fs/promises'
import { join } from 'node:path'
import { describeError } from '#runtime/errors'
import { removeTree } from '#runtime/system/remove-tree'
import type { PbsSettings, Version } from '#types/backup'
import { STEP_LIMIT_MS } from '#types/resilience'
import { buildManifest } from '../files/manifest.ts'
import type { MemberContext } from '../member/context.ts'

/** Offers files of the log archive as versions, so that they are pulled and verified as any backup is. */
export class Staging {
  private readonly timers = new Map<number, NodeJS.Timeout>()
  private lastId = 0

  private constructor(private readonly member: MemberContext<PbsSettings>) {}

  static async open(member: MemberContext<PbsSettings>): Promise<Staging> {
    const staging = new Staging(member)
    await removeTree(staging.path(''))
    return staging
  }

  /** The version's id is the present time, which lies far above the ids of exports. */
  async stage(takenAt: string, fill: (folder: string) => Promise<void>): Promise<Version> {
    const id = Math.max(Date.now(), this.lastId + 1)
    this.lastId = id
    const expire = (): Promise<void> => this.unstage(id).catch((error) => this.member.log.warn(describeError(error)))
    this.timers.set(id, setTimeout(expire, 2 * STEP_LIMIT_MS).unref())
    try {
      await mkdir(this.path(id), { recursive: true, mode: 0o700 })
      await fill(this.path(id))
      const { digest, linksDigest, files, bytes, largest, hasHoles } = await buildManifest(
        this.path(id),
        this.member.limits(),
      )
      return { id, history: 'staged', takenAt, digest, linksDigest, files, bytes, largest, hasHoles }
    } catch (error) {
      await this.unstage(id)
      throw error
    }
  }

  folderOf(id: number): string | undefined {
    return this.timers.has(id) ? this.path(id) : undefined
  }

  async unstage(id: number): Promise<void> {
    clearTimeout(this.timers.get(id))
    this.timers.delete(id)
    await removeTree(this.path(id))
  }

  private path(name: number | string): string {
    return join(this.member.settings()['state-directory'], 'staged', `${name}`)
  }
}
