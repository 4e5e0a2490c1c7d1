import { type Loop, startLoop } from '#runtime/async/loop'
import { Wakeup } from '#runtime/async/wakeup'
import { MINUTE, SECOND } from '#runtime/time'
import type { ImportSettings, StandbyReport } from '#types/backup'
import type { Member } from '../member/context.ts'
import { callMaster } from './master.ts'

/** A master that was restored has forgotten the last report, so it is repeated. */
const REPEAT_MS = 10 * MINUTE
const PATIENCE_MS = 2 * SECOND

/** Keeps the master told of the backup that this standby holds, and of its warnings. */
export class Reporter {
  private readonly loop: Loop
  private tried = new Wakeup()

  constructor(private readonly member: Member<ImportSettings>) {
    const retrying = { task: 'tell the master of its backup', log: member.log, maxRetryMs: 10 * SECOND }
    this.loop = startLoop(retrying, async (signal) => {
      const { tried } = this
      await this.send(signal).finally(() => tried.notify())
      return REPEAT_MS
    })
  }

  /** Waits for one try, so that the master knows of a backup before its owner does. A master that is down delays little. */
  async report(): Promise<void> {
    this.tried = new Wakeup()
    this.loop.wake()
    await this.tried.wait(PATIENCE_MS)
  }

  wake(): void {
    this.loop.wake()
  }

  stop(): Promise<void> {
    return this.loop.stop()
  }

  private async send(signal: AbortSignal): Promise<void> {
    const { state, settings } = this.member
    if (!settings()['master-url']) return
    const applied = await state.get('applied')
    const report: StandbyReport = {
      applied: applied?.id ?? null,
      warnings: applied ? [...(applied.warnings ?? []), ...((await state.get('warnings')) ?? [])] : [],
    }
    await callMaster(settings(), (master) => master.connection.reportStandby(settings().guid, report, signal))
  }
}
