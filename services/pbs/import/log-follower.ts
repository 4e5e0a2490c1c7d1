import { describeError, UserError } from '#runtime/errors'
import type { Server } from '#runtime/http/server'
import { DAY, MINUTE, SECOND, sleep } from '#runtime/time'
import type { ImportSettings, StandbyReport, Version } from '#types/backup'
import { CatchUpOrder, type StreamSource, type StreamStatus } from '#types/streaming'
import { openStandby } from '../engines.ts'
import type { MemberContext } from '../member/context.ts'
import { callPeer } from '../member/peers.ts'
import type { HeldLog } from '../member/state.ts'
import type { DatabaseHome } from '../streaming/database-home.ts'
import type { Standby, StandbyProgress } from '../streaming/engine.ts'
import { FollowerLoop } from '../streaming/follower-loop.ts'
import { requireSameOrLater } from '../streaming/lineage.ts'
import { fetchSource } from '../streaming/source.ts'
import { Rejoiner } from './rejoin.ts'

const POLL_MS = 50
/** A standby that receives the log asks the active instance for its settings this often. */
const REFRESH_MS = 10 * SECOND
/** A standby that has been told to follow should be receiving after this time. */
const CONNECTING_MS = 5 * SECOND
/** A rewound database that does not open in this time is taken to lack some of the log. */
const REWOUND_MS = 10 * MINUTE

export interface FollowerHooks {
  /** Returns the operation for which the master has told this standby to stop receiving, or 0. */
  stoppedFor(): number
  /** Runs work while no backup is imported. */
  exclusively<T>(work: () => Promise<T>): Promise<T>
  /** This is called when there is something new to tell the master. */
  onNews(): void
}

/** A standby's side of streaming. It keeps the database following the active instance, or stopped for a promotion. */
export class LogFollower {
  readonly loop: FollowerLoop
  readonly rejoiner: Rejoiner
  /** This is what the master is told, once the standby follows the present epoch. */
  report: StandbyReport['stream']
  private readonly server: DatabaseHome
  private readonly standby: Standby
  private status: StreamStatus = { epoch: null, offset: null, stoppedFor: 0, completeAt: null, isCopying: false }
  private refreshedAt = Number.NEGATIVE_INFINITY
  private connectingSince: number | undefined

  constructor(
    private readonly member: MemberContext<ImportSettings>,
    private readonly hooks: FollowerHooks,
  ) {
    this.standby = openStandby(member)
    this.server = this.standby.server
    this.rejoiner = new Rejoiner(member, this.standby)
    this.loop = new FollowerLoop(member, 'follow the log', async (signal) =>
      member.settings().replication ? hooks.exclusively(() => this.step(signal)) : DAY,
    )
  }

  async stop(): Promise<void> {
    await this.loop.stop()
    await this.server.close()
  }

  addRoutes(app: Server): void {
    const config = { access: ['master'] }
    app.get('/v1/stream', { config }, async () => this.status)
    app.post('/v1/stream/catch-ups', { config, schema: { body: CatchUpOrder } }, async ({ body }, reply) => {
      await this.hooks.exclusively(() => this.catchUp(body.from))
      return reply.status(204).send()
    })
    app.get('/v1/stream/settings', { config: { access: ['export'] } }, () => this.server.digestOfSettings('applied'))
    this.standby.addRoutes(app, () => {
      this.refreshedAt = Number.NEGATIVE_INFINITY
      this.loop.wake()
    })
  }

  /** Takes the place of an import. The standby has a backup's data once it has replayed the log that exists by now. */
  async awaitBackup(version: Version): Promise<void> {
    const { state, settings, signal } = this.member
    const { epoch, offset } = await fetchSource(settings(), signal)
    while (this.status.epoch !== epoch || (this.status.offset ?? 0) < offset) {
      signal.throwIfAborted()
      if (this.loop.failure) throw new Error(this.loop.failure)
      if (!settings().replication || Number(settings().epoch) !== epoch)
        throw new Error('Its group has changed meanwhile.')
      this.loop.wake()
      await sleep(4 * POLL_MS)
    }
    await state.set({ applied: version, warnings: [] })
  }

  private async step(signal: AbortSignal): Promise<number> {
    const { state, settings } = this.member
    const log = (await this.server.hasData()) ? await state.get('log') : undefined
    if (log) await this.standby.start()
    const progress = log && (await this.standby.progress().catch(describeError))
    await this.observe(log, typeof progress === 'object' ? progress : undefined)
    const operation = this.hooks.stoppedFor()
    if (operation) return this.stopFor(operation, log, signal)
    if (!log) return this.copy(await this.loop.source(signal), signal)
    if (log.epoch < Number(settings().epoch)) return this.rejoin(log, signal)
    return this.follow(log, progress, signal)
  }

  private async observe(log: HeldLog | undefined, progress: StandbyProgress | undefined): Promise<void> {
    const { state, settings } = this.member
    const stored = await state.get('completeAt')
    const completeAt = progress?.completeAt ?? this.status.completeAt ?? stored ?? null
    const isFinal =
      progress && progress.offset === this.status.offset && this.status.stoppedFor === this.hooks.stoppedFor()
    const stoppedFor = isFinal ? this.status.stoppedFor : 0
    this.status = {
      epoch: log?.epoch ?? null,
      offset: progress?.offset ?? null,
      stoppedFor,
      completeAt,
      isCopying: false,
    }
    const isStale = completeAt !== null && Math.abs(completeAt - (stored ?? 0)) > REFRESH_MS
    if (isStale && settings().replication === 'async') await state.set({ completeAt })
    if (log?.isRewound && progress) await state.set({ log: { ...log, isRewound: false } })
    if (progress?.isPaused) await this.server.restart()
  }

  private async stopFor(operation: number, log: HeldLog | undefined, signal: AbortSignal): Promise<number> {
    if (this.status.stoppedFor === operation) return SECOND
    const offset = log ? await this.standby.finalOffset(signal) : null
    if (offset === undefined) return POLL_MS
    this.status = { ...this.status, offset, stoppedFor: operation }
    return SECOND
  }

  private async catchUp(from: string): Promise<void> {
    const { settings, signal } = this.member
    const { offset, stoppedFor } = this.status
    if (offset === null || !stoppedFor || stoppedFor !== this.hooks.stoppedFor())
      throw new UserError({ code: 'NOT_STOPPED', status: 409, message: 'This standby has not stopped receiving.' })
    this.status = { ...this.status, stoppedFor: 0 }
    await callPeer(settings(), from, (other) => this.standby.catchUp(other, offset, signal))
    this.loop.wake()
  }

  private async copy(source: StreamSource, signal: AbortSignal): Promise<number> {
    this.status = { ...this.status, isCopying: true }
    await this.rejoiner.copy(source, signal)
    return 0
  }

  private async rejoin(log: HeldLog, signal: AbortSignal): Promise<number> {
    if (log.isRewound) return this.copy(await this.loop.source(signal), signal)
    const offset = await this.standby.finalOffset(signal)
    if (offset === undefined) return POLL_MS
    const source = await this.loop.source(signal)
    this.status = { ...this.status, isCopying: true }
    await this.rejoiner.rejoin({ ...log, offset }, source, signal)
    return 0
  }

  /** `progress` is a text if the server does not answer. */
  private async follow(
    log: HeldLog,
    progress: StandbyProgress | string | undefined,
    signal: AbortSignal,
  ): Promise<number> {
    const { member } = this
    const running = typeof progress === 'object' ? progress : undefined
    const now = performance.now()
    const connectingSince = running?.isReceiving ? undefined : (this.connectingSince ?? now)
    if (connectingSince === undefined && now - this.refreshedAt < REFRESH_MS) return this.noteFollowing(log)

    // Time in which the active instance does not answer is not held against the standby.
    this.connectingSince = undefined
    const source = await this.loop.source(signal)
    this.connectingSince = connectingSince
    this.refreshedAt = now
    requireSameOrLater(log, source)
    if (source.epoch > log.epoch) return 0
    await member.state.set({ last: source.lastBackup })
    if (running?.conflict) {
      member.log.warn(`It cannot replay the log, and makes a fresh copy instead: ${running.conflict}`)
      return this.copy(source, signal)
    }
    await this.standby.follow(source, { isRunning: Boolean(running), signal })
    // A standby restarts only for settings with which the active instance has started.
    if (running?.isRestartPending && source.areSettingsInForce) await this.server.restart()
    if (connectingSince === undefined) return this.noteFollowing(log)
    if (now - connectingSince < CONNECTING_MS) return 4 * POLL_MS
    const isStuck = running ? running.offset < source.oldest : log.isRewound && now - connectingSince > REWOUND_MS
    if (isStuck) return this.copy(source, signal)
    throw new Error(
      running
        ? 'Its server receives nothing. "slapstack logs" shows why.'
        : `Its server does not answer (${progress}).`,
    )
  }

  private async noteFollowing({ epoch }: HeldLog): Promise<number> {
    const before = this.report
    this.connectingSince = undefined
    this.report = { epoch, hasSetAside: await this.server.hasSetAside() }
    if (JSON.stringify(before) !== JSON.stringify(this.report)) this.hooks.onNews()
    return SECOND
  }
}
