import { UserError } from '#runtime/errors'
import { createLogger, type Logger } from '#runtime/log'
import { SECOND } from '#runtime/time'
import type { MemberSettings } from '#types/backup'
import { STEP_LIMIT_MS } from '#types/resilience'
import type { RunLimits } from '../limits.ts'
import { MemberState } from './state.ts'

function parseTimeLimit(text: string): number {
  const limit = Number(text) * SECOND
  if (limit >= SECOND && limit <= STEP_LIMIT_MS) return limit
  throw new UserError({
    code: 'BAD_TIME_LIMIT',
    message: `resiliency-time-limit ${JSON.stringify(text)} is unusable.`,
    remedy: `Give a number of seconds from 1 to ${STEP_LIMIT_MS / SECOND}.`,
  })
}

/** What the process of an export, a PBS or an import works with: its settings, its durable state and its log. */
export class MemberContext<Settings extends MemberSettings> {
  readonly log: Logger = createLogger('pbs')
  private readonly stopping = new AbortController()

  private constructor(
    /** Returns the present settings, which any run of the instance's profile can change. */
    readonly settings: () => Settings,
    readonly state: MemberState,
  ) {}

  static async open<Settings extends MemberSettings>(settings: () => Settings): Promise<MemberContext<Settings>> {
    return new MemberContext(settings, await MemberState.open(settings()['state-directory']))
  }

  /** This signal is aborted when the process begins to stop. */
  get signal(): AbortSignal {
    return this.stopping.signal
  }

  timeLimitMs(): number {
    return parseTimeLimit(this.settings()['time-limit'])
  }

  limits(): RunLimits {
    return { timeoutMs: this.timeLimitMs(), signal: this.signal }
  }

  /** Interrupts the work under way, waits for `stopWork`, and then closes the state. */
  async close(stopWork: () => Promise<unknown>): Promise<void> {
    this.stopping.abort()
    await stopWork()
    await this.state.db.destroy()
  }
}
