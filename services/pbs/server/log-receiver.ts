import { describeError } from '#runtime/errors'
import type { Server } from '#runtime/http/server'
import { DAY, SECOND } from '#runtime/time'
import type { PbsSettings } from '#types/backup'
import { OperationOrder } from '#types/failover'
import type { StreamSource, StreamStatus } from '#types/streaming'
import type { MemberContext } from '../member/context.ts'
import { LogFolder } from '../postgres/log-folder.ts'
import { addLogFileRoutes } from '../postgres/log-transfer.ts'
import { FollowerLoop } from '../streaming/follower-loop.ts'

const PRUNE_MS = 10 * SECOND
/** A receiver that has run for this long has worked, so its end is no failure. */
const STEADY_MS = 2 * SECOND

/** A PBS's side of streaming. It is a second place for each commit, so that writes go on while the standby is away. */
export class LogReceiver {
  readonly loop: FollowerLoop
  private readonly folder: LogFolder
  private final: { operation: number; offset: number | null } | undefined

  constructor(private readonly member: MemberContext<PbsSettings>) {
    this.folder = new LogFolder(member.settings)
    this.loop = new FollowerLoop(member, (signal) => this.step(signal))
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
    addLogFileRoutes(app, () => this.folder.path)
  }

  /** The log is read only for a promotion. Until then, the offset 0 says that there is one. */
  private async status(): Promise<StreamStatus> {
    const epoch = (await this.member.state.get('log'))?.epoch ?? null
    const { operation = 0, offset = 0 } = this.final ?? {}
    return { epoch, offset, stoppedFor: operation, completeAt: null, isCopying: false }
  }

  private async step(signal: AbortSignal): Promise<number> {
    const { folder } = this
    const { state, settings } = this.member
    const { replication, aborted } = settings()
    if (!replication) return this.forget()
    const operation = (await state.get('sealedFor')) ?? 0
    if (operation > Number(aborted)) {
      if (this.final?.operation !== operation) this.final = { operation, offset: await folder.finalOffset(signal) }
      return SECOND
    }
    this.final = undefined
    const source = await this.loop.source(signal)
    const log = await state.get('log')
    if (log && log.epoch > source.epoch)
      throw new Error(`It holds the log of epoch ${log.epoch}, which the master does not know.`)
    if (log?.epoch !== source.epoch || !(await folder.canContinue(source))) await this.begin(source)
    await this.receive(signal)
    return 0
  }

  private async forget(): Promise<number> {
    const { state, settings } = this.member
    // A PBS that has been replaced is given no export. It may still have commits that no other follower has.
    if (!settings().export || !(await state.get('log'))) return DAY
    await state.set({ log: undefined })
    await this.folder.remove()
    return DAY
  }

  private async begin(source: StreamSource): Promise<void> {
    const { state } = this.member
    await state.set({ log: undefined })
    await this.folder.begin(source)
    await state.set({ log: { epoch: source.epoch, lineage: source.lineage } })
  }

  private async receive(signal: AbortSignal): Promise<void> {
    const start = performance.now()
    const pruning = setInterval(() => this.prune(signal), PRUNE_MS)
    const steady = setTimeout(() => this.loop.clearFailure(), STEADY_MS)
    try {
      await this.folder.receive(signal)
    } catch (error) {
      if (signal.aborted || performance.now() - start < STEADY_MS) throw error
      this.member.log.info(`The log has stopped: ${describeError(error)}`)
    } finally {
      clearInterval(pruning)
      clearTimeout(steady)
    }
  }

  /** A prune that fails does no harm, since the next one makes up for it. */
  private prune(signal: AbortSignal): void {
    this.loop
      .source(signal)
      .then((source) => this.folder.prune(source))
      .catch(() => undefined)
  }
}
