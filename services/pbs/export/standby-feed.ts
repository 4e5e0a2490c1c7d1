import { parseMember } from '#client/apis/member'
import { type Loop, startLoop } from '#runtime/async/loop'
import { describeError } from '#runtime/errors'
import { requireValid } from '#runtime/formats/schema'
import { SECOND } from '#runtime/time'
import { type ExportSettings, ImportProgress, type Version } from '#types/backup'
import type { MemberContext } from '../member/context.ts'
import { callPeer } from '../member/peers.ts'
import type { ServeFolder } from '../transfer/daemon.ts'
import type { BackupExporter } from './exporter.ts'

/** A standby that is up to date is asked again after this time, since it may have lost its disk. */
const RECHECK_MS = 10 * SECOND

/** Gives the newest export to one standby that has no PBS, for as long as the settings list that standby. */
export class StandbyFeed {
  readonly guid: string
  /** The id of the newest version that the standby has applied since it was listed, or 0. */
  applied = 0
  /** The reason why the last try failed. */
  failure: string | undefined
  /**
   * The id of the first export that the standby may have. An export that began before it was listed may lack writes
   * that were acknowledged without it, and a promotion would then lose them.
   */
  private firstId: number | undefined
  private readonly pulls = new Set<AbortController>()
  private readonly loop: Loop

  constructor(
    private readonly member: MemberContext<ExportSettings>,
    private readonly exporter: BackupExporter,
    private readonly url: string,
    onApplied: () => void,
  ) {
    this.guid = parseMember(url).guid
    this.loop = startLoop({ task: `feed the standby ${this.guid}`, log: member.log }, async (signal) => {
      try {
        await this.feed(signal)
      } catch (error) {
        this.failure = describeError(error)
        throw error
      }
      this.failure = undefined
      onApplied()
      return RECHECK_MS
    })
  }

  wake(): void {
    this.loop.wake()
  }

  /** Also cuts off the standby's pulls, since a frozen standby would otherwise hold up every export. */
  stop(): Promise<void> {
    for (const pull of this.pulls) pull.abort()
    return this.loop.stop()
  }

  async servePull(id: number, serve: ServeFolder): Promise<void> {
    if (this.firstId === undefined || id < this.firstId) throw new Error(`backup ${id} is too old for this standby`)
    const pull = new AbortController()
    this.pulls.add(pull)
    try {
      await this.exporter.serveHeld(id, (folder, cutOff, exclusionsFile) => {
        pull.signal.throwIfAborted()
        cutOff?.addEventListener('abort', () => pull.abort())
        return serve(folder, pull.signal, exclusionsFile)
      })
    } finally {
      this.pulls.delete(pull)
    }
  }

  private async feed(signal: AbortSignal): Promise<void> {
    const { exporter, member } = this
    this.firstId ??= (await exporter.take({ failsPromise: false })).id
    for (;;) {
      // The lock is held from the offer on, so that a stream of exports cannot withdraw each version before its pull.
      const wasOffered = await exporter.folderLock.read(async () => {
        const held = await member.state.get('held')
        if (held) await this.offer(held, signal)
        return held !== undefined
      })
      if (wasOffered) return
      // A failed export leaves no version to pull.
      await exporter.take({ failsPromise: false })
    }
  }

  private async offer(version: Version, signal: AbortSignal): Promise<void> {
    await callPeer(this.member.settings(), this.url, async (standby) => {
      for (;;) {
        const progress = await standby.askToImport(version, signal)
        if (requireValid(ImportProgress, progress, "The import's answer").isApplied) return
      }
    })
    this.applied = version.id
  }
}
