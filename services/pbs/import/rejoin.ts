import { mkdir } from 'node:fs/promises'
import { describeError } from '#runtime/errors'
import type { ImportSettings } from '#types/backup'
import type { StreamSource } from '#types/streaming'
import type { MemberContext } from '../member/context.ts'
import type { Standby } from '../streaming/engine.ts'
import { decideRejoin, type Position } from '../streaming/lineage.ts'

/**
 * Makes the standby's database one that can follow the active instance: by a fresh copy, by a rewind, or as it is.
 *
 * The fact `log` says which log the database holds. It is removed before the database is changed in any other way than
 * by that log, and stored again afterwards. A standby that was interrupted in between is thus never promoted.
 */
export class Rejoiner {
  constructor(
    private readonly member: MemberContext<ImportSettings>,
    private readonly standby: Standby,
  ) {}

  async copy(source: StreamSource, signal: AbortSignal): Promise<void> {
    const { standby } = this
    if (await this.mayHaveUnknownWrites()) await standby.server.setAside()
    await standby.copy(signal)
    await this.forgetLog()
    await standby.server.useCopy()
    await this.adopt(source)
  }

  /** The database has replayed all its log, which is of an earlier epoch than the source's. */
  async rejoin(position: Position, source: StreamSource, signal: AbortSignal): Promise<void> {
    const { member, standby } = this
    const decision = decideRejoin(position, source, Number(member.settings()['complete-since']))
    if (decision.action === 'follow') return this.adopt(source)
    if (decision.action !== 'rewind') {
      await standby.server.setAside()
      return this.copy(source, signal)
    }
    await standby.server.hold()
    const folder = await standby.server.folderForRewoundLog(position.epoch)
    await mkdir(folder, { recursive: true })
    await standby.keepLogAfter(decision.fork, folder)
    await this.forgetLog()
    // A rewound database replays the active instance's log from before the fork, so that must still be there.
    if (!standby.rewind || decision.fork < source.oldest) return this.copy(source, signal)
    try {
      await standby.rewind(signal)
    } catch (error) {
      signal.throwIfAborted()
      member.log.warn(`Could not rewind, and makes a fresh copy instead: ${describeError(error)}`)
      return this.copy(source, signal)
    }
    await this.adopt(source, { isRewound: true })
  }

  /** Readies the database for being replaced by a backup, once the group has stopped streaming. */
  async leave(): Promise<void> {
    const log = await this.member.state.get('log')
    if (!log) return
    if (log.wasActive && (await this.standby.server.hasData())) await this.standby.server.setAside()
    await this.member.state.set({ log: undefined, isDisposable: true })
  }

  /** An instance that has exported was active, perhaps before its group began to stream. */
  private async mayHaveUnknownWrites(): Promise<boolean> {
    const { state } = this.member
    const isAccountedFor = (await state.get('log')) || (await state.get('isDisposable'))
    return !isAccountedFor && Boolean(await state.get('last')) && (await this.standby.server.hasData())
  }

  private forgetLog(): Promise<void> {
    return this.member.state.set({ log: undefined, applied: undefined, completeAt: undefined, isDisposable: true })
  }

  private async adopt(source: StreamSource, { isRewound = false } = {}): Promise<void> {
    const { epoch, lineage, system, lastBackup: last } = source
    await this.standby.adopt(source)
    await this.member.state.set({ log: { epoch, lineage, system, isRewound }, last, isDisposable: undefined })
  }
}
