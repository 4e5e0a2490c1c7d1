import { describeError } from '#runtime/errors'
import type { Server } from '#runtime/http/server'
import { DAY, SECOND } from '#runtime/time'
import type { PbsSettings } from '#types/backup'
import { OperationOrder } from '#types/failover'
import type { StreamSource, StreamStatus } from '#types/streaming'
import type { MemberContext } from '../member/context.ts'
import type { LogEnd } from '../streaming/engine.ts'
import { FollowerLoop } from '../streaming/follower-loop.ts'
import { decideRejoin, requireSameOrLater } from '../streaming/lineage.ts'
import type { LogArchive } from './log-archive.ts'

/** A receiver that has run for this long has worked, so its end is no failure. */
const STEADY_MS = 2 * SECOND

/** A PBS's side of streaming. It receives the log, and stops doing so for a promotion. */
export class LogReceiver {
  readonly loop: FollowerLoop
  /** Where the log ends. That is known only while nothing is being received. */
  private end: LogEnd | undefined
  private stoppedFor = 0

  constructor(
    private readonly member: MemberContext<PbsSettings>,
    private readonly archive: LogArchive,
    private readonly onReceiving: () => void,
  ) {
    this.loop = new FollowerLoop(member, 'receive the log', (signal) => this.step(signal))
  }

  addRoutes(app: Server): void {
    const config = { access: ['master'] }
    app.get('/v1/stream', { config }, () => this.status())
    app.post('/v1/stream/stops', { config, schema: { body: OperationOrder } }, async ({ body }, reply) => {
      const { state } = this.member
      await state.set({ sealedFor: Math.max(body.operation, (await state.get('sealedFor')) ?? 0) })
      this.loop.interrupt()
      return reply.status(204).send()
    })
    this.archive.received.addRoutes(app)
  }

  /** The offset counts only for a promotion. Until then, 0 says that there is a log. */
  private async status(): Promise<StreamStatus> {
    const epoch = (await this.member.state.get('log'))?.epoch ?? null
    const { stoppedFor } = this
    const offset = stoppedFor ? (this.end?.offset ?? null) : 0
    return { epoch, offset, stoppedFor, completeAt: null, isCopying: false }
  }

  private async step(signal: AbortSignal): Promise<number> {
    const { archive } = this
    const { state, settings } = this.member
    const { replication, aborted } = settings()
    if (!replication && !archive.current) return DAY
    this.end ??= await archive.received.end(signal)
    const operation = (await state.get('sealedFor')) ?? 0
    this.stoppedFor = replication && operation > Number(aborted) ? operation : 0
    await archive.extend(archive.current, this.end?.committedAt)
    if (this.stoppedFor) return SECOND
    if (!replication) {
      await this.restart()
      return DAY
    }
    const source = await this.loop.source(signal)
    await this.prepare(source)
    await this.receive(source, signal)
    return 0
  }

  /** The span goes on if the active instance's log continues it. Otherwise a new one begins. */
  private async prepare(source: StreamSource): Promise<void> {
    const { archive, end } = this
    const { state } = this.member
    const { epoch, oldest } = source
    const log = await state.get('log')
    if (log) requireSameOrLater(log, source)
    if (!log || !end || !archive.current || archive.received.resumesAt(end) < oldest) return this.restart(source)
    if (log.epoch === epoch) return
    if (decideRejoin({ ...log, offset: end.offset }, source, 0).action !== 'follow') return this.restart(source)
    await archive.continueAt(end)
    await this.adopt(source)
  }

  private async restart(source?: StreamSource): Promise<void> {
    const { state } = this.member
    await state.set({ log: undefined })
    await this.archive.restart(this.end, source)
    this.end = undefined
    if (source) await this.adopt(source)
  }

  private adopt({ epoch, lineage, system }: StreamSource): Promise<void> {
    return this.member.state.set({ log: { epoch, lineage, system } })
  }

  private async receive(source: StreamSource, signal: AbortSignal): Promise<void> {
    const start = performance.now()
    const steady = setTimeout(() => this.loop.clearFailure(), STEADY_MS)
    this.end = undefined
    this.onReceiving()
    try {
      await this.archive.received.receive(source, signal)
    } catch (error) {
      if (signal.aborted || performance.now() - start < STEADY_MS) throw error
      this.member.log.info(`The log has stopped: ${describeError(error)}`)
    } finally {
      clearTimeout(steady)
    }
  }
}
