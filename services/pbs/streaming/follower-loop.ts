import { type Loop, startLoop } from '#runtime/async/loop'
import { describeError } from '#runtime/errors'
import { SECOND } from '#runtime/time'
import type { StreamSource } from '#types/streaming'
import type { MemberContext } from '../member/context.ts'
import { type FollowerSettings, fetchSource } from './source.ts'

const RETRY_MS = 250
/** A failure fails the promise only after this time, so that a restart of the database is not reported. */
const REPORT_AFTER_MS = 20 * SECOND

class SourceUnavailable extends Error {}

/** Repeats the step of a standby or a PBS that follows the log, and remembers what goes wrong. */
export class FollowerLoop {
  private readonly loop: Loop
  private interruption = new AbortController()
  private failing: { since: number; reason: string } | undefined
  private role: string

  /** `step` returns the pause before its next run. */
  constructor(
    private readonly member: MemberContext<FollowerSettings>,
    /** This completes the sentence "It cannot ...". */
    private readonly task: string,
    step: (signal: AbortSignal) => Promise<number>,
    maxRetryMs = SECOND,
  ) {
    this.role = this.describeRole()
    this.loop = startLoop({ task, log: member.log, maxRetryMs }, async () => {
      // The owner's constructor must have ended before the first step.
      await Promise.resolve()
      this.interruption = new AbortController()
      const { signal } = this.interruption
      try {
        const pauseMs = await step(signal)
        this.failing = undefined
        return pauseMs
      } catch (error) {
        if (signal.aborted) return 0
        if (error instanceof SourceUnavailable) {
          this.failing = undefined
          return RETRY_MS
        }
        this.failing = { since: this.failing?.since ?? performance.now(), reason: describeError(error) }
        throw error
      }
    })
  }

  get failure(): string | undefined {
    const { failing } = this
    if (!failing || performance.now() - failing.since < REPORT_AFTER_MS) return undefined
    return `It cannot ${this.task}: ${failing.reason}`
  }

  /** Asks the active instance about its log. Its absence ends the step, and is no failure of this member. */
  source(signal: AbortSignal): Promise<StreamSource> {
    return fetchSource(this.member.settings(), signal).catch((cause) => {
      throw new SourceUnavailable(describeError(cause), { cause })
    })
  }

  /** A step that runs for long calls this once it has got past what failed before. */
  clearFailure(): void {
    this.failing = undefined
  }

  wake(): void {
    this.loop.wake()
  }

  interrupt(): void {
    this.interruption.abort()
    this.loop.wake()
  }

  /** Most new settings leave a long copy as useful as it was, so only some interrupt it. */
  onNewSettings(): void {
    const before = this.role
    this.role = this.describeRole()
    if (this.role === before) this.wake()
    else this.interrupt()
  }

  stop(): Promise<void> {
    const stopped = this.loop.stop()
    this.interruption.abort()
    return stopped
  }

  private describeRole(): string {
    const { replication, epoch, export: active } = this.member.settings()
    return JSON.stringify([Boolean(replication), epoch, active])
  }
}
