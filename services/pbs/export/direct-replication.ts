import { parseMember } from '#client/apis/member'
import { type Loop, startLoop } from '#runtime/async/loop'
import { Topics } from '#runtime/async/topics'
import { UserError } from '#runtime/errors'
import { SECOND, sleep } from '#runtime/time'
import type { ExportSettings, Version } from '#types/backup'
import type { MemberContext } from '../member/context.ts'
import { peersIn } from '../member/peers.ts'
import type { VersionSource } from '../member/server.ts'
import type { BackupExporter } from './exporter.ts'
import { StandbyFeed } from './standby-feed.ts'

/** This is well above the time that the master takes to drop a dead standby from the list. */
const WAIT_LIMIT_MS = 45 * SECOND
const PROGRESS = 'progress'

function notReplicated(findings: string): UserError {
  return new UserError({
    code: 'NOT_REPLICATED',
    status: 503,
    message: `The data has not reached every standby within ${WAIT_LIMIT_MS / SECOND} s. ${findings}`,
    remedy: 'Try again. "slapstack status" shows the state of the standbys.',
  })
}

/**
 * Replicates straight to the standbys that the setting `import` lists, in a group that has no PBS. Such a group keeps
 * no history, and its files never reach an instance from which the master can download them.
 */
export class DirectReplication {
  private readonly feeds = new Map<string, StandbyFeed>()
  private readonly topics = new Topics()
  private readonly watcher: Loop

  constructor(
    private readonly member: MemberContext<ExportSettings>,
    private readonly exporter: BackupExporter,
  ) {
    this.watcher = startLoop({ task: 'follow the list of standbys', log: member.log }, async () => {
      this.listedStandbys()
      return SECOND
    })
  }

  /** Returns the standbys that are listed now. Every reading of the list also starts and stops their feeds. */
  listedStandbys(): string[] {
    const { member, exporter, feeds } = this
    const listed = peersIn(member.settings().import)
    if (member.signal.aborted) return listed
    const announce = (): void => this.topics.announce(PROGRESS)
    for (const [url, feed] of feeds) {
      if (listed.includes(url)) continue
      feeds.delete(url)
      void feed.stop()
      announce()
    }
    for (const url of listed) if (!feeds.has(url)) feeds.set(url, new StandbyFeed(member, exporter, url, announce))
    return listed
  }

  wakeFeeds(): void {
    for (const feed of this.feeds.values()) feed.wake()
  }

  /** Returns when every listed standby has all that was written before this call. With none listed, nothing is done. */
  async replicate(): Promise<Version | undefined> {
    if (this.listedStandbys().length === 0) return undefined
    const deadline = performance.now() + WAIT_LIMIT_MS
    const exported = new AbortController()
    const exporting = this.exporter.take().finally(() => exported.abort())
    await Promise.race([exporting, sleep(WAIT_LIMIT_MS, exported.signal)])
    if (!exported.signal.aborted) throw notReplicated('The export, or the import of the one before, has not ended.')
    const version = await exporting
    await this.waitForStandbys(version, deadline - performance.now())
    return version
  }

  /** Returns when every standby that is listed by then has applied this version or a later one. */
  async waitForStandbys({ id }: Version, waitMs = WAIT_LIMIT_MS): Promise<void> {
    const behind = await this.topics.poll(PROGRESS, {
      read: async () => this.listedStandbys().filter((url) => (this.feeds.get(url)?.applied ?? 0) < id),
      hasNews: (urls) => urls.length === 0,
      waitMs,
      disconnected: this.member.signal,
    })
    if (behind.length === 0) return
    if (this.member.signal.aborted) {
      const message = 'The export is stopping, and the data has not reached every standby.'
      throw new UserError({ code: 'NOT_REPLICATED', status: 503, message, remedy: 'Try again.' })
    }
    const findings = behind.map(
      (url) => `${parseMember(url).guid}: ${this.feeds.get(url)?.failure ?? 'It is still importing.'}`,
    )
    throw notReplicated(findings.join(' '))
  }

  readonly versionSource: VersionSource = async ({ guid }, id, serve) => {
    this.listedStandbys()
    const feed = [...this.feeds.values()].find((candidate) => candidate.guid === guid)
    if (!feed) throw new Error('the caller may not pull')
    await feed.servePull(id, serve)
  }

  async stop(): Promise<void> {
    await Promise.all([this.watcher, ...this.feeds.values()].map((loop) => loop.stop()))
  }
}
