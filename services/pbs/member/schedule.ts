import { type Loop, startLoop } from '#runtime/async/loop'
import { describeError, UserError } from '#runtime/errors'
import { CRON_REMEDY, nextTime } from '#runtime/formats/cron'
import type { Logger } from '#runtime/log'
import { backoff, MINUTE, SECOND } from '#runtime/time'
import type { State } from './state.ts'

const TRIES = 3

export interface Schedule {
  /** The parameter that it comes from. */
  key: string
  expression: string
}

export function backupSchedule({ schedule }: { schedule: string }): Schedule {
  return { key: 'resiliency-backup-periodicity', expression: schedule }
}

/** The first time after `after` that a cron expression names, in UTC. */
export function nextRun({ key, expression }: Schedule, after: number): number {
  try {
    return nextTime(expression, after)
  } catch (cause) {
    throw new UserError({
      code: 'BAD_SCHEDULE',
      message: `${key} ${JSON.stringify(expression)} is unusable (${describeError(cause)}).`,
      remedy: CRON_REMEDY,
      cause,
    })
  }
}

/** Does the work at the scheduled times, and once for those that were missed while the service was down. */
export function followSchedule(
  { state, log }: { state: State; log: Logger },
  schedule: () => Schedule,
  work: () => Promise<unknown>,
): Loop {
  let failures = 0
  return startLoop({ task: 'follow the schedule', log, maxRetryMs: MINUTE }, async (signal) => {
    const now = Date.now()
    const until = await state.get('scheduledUntil')
    // A time to come means that the clock went back.
    if (until !== undefined && until <= now) {
      const wait = nextRun(schedule(), until) - now
      if (wait > 0) return Math.min(wait, MINUTE)
      try {
        await work()
      } catch (error) {
        signal.throwIfAborted()
        log.warn(`A scheduled run failed: ${describeError(error)}`)
        failures += 1
        if (failures < TRIES) return backoff(failures, 10 * SECOND, MINUTE)
      }
    }
    failures = 0
    await state.set({ scheduledUntil: Date.now() })
    return 0
  })
}
