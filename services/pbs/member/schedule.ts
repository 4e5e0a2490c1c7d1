import { type Loop, startLoop } from '#runtime/async/loop'
import { describeError, UserError } from '#runtime/errors'
import { CRON_REMEDY, nextCronTime } from '#runtime/formats/cron'
import type { Logger } from '#runtime/log'
import { backoff, MINUTE, SECOND } from '#runtime/time'
import type { MemberState } from './state.ts'

const MAX_ATTEMPTS = 3

export interface CronSchedule {
  /** The name of the parameter that gave the expression, for error messages. */
  key: string
  expression: string
}

export function backupSchedule({ schedule }: { schedule: string }): CronSchedule {
  return { key: 'resiliency-backup-periodicity', expression: schedule }
}

/** Returns the first time after `after` that the cron expression names, in UTC. */
export function nextScheduledRun({ key, expression }: CronSchedule, after: number): number {
  try {
    return nextCronTime(expression, after)
  } catch (cause) {
    throw new UserError({
      code: 'BAD_SCHEDULE',
      message: `${key} ${JSON.stringify(expression)} is unusable (${describeError(cause)}).`,
      remedy: CRON_REMEDY,
      cause,
    })
  }
}

/** Runs `work` at the scheduled times, and once for all the times that were missed while the service was down. */
export function runOnSchedule(
  { state, log }: { state: MemberState; log: Logger },
  schedule: () => CronSchedule,
  work: () => Promise<unknown>,
  fact: 'scheduledUntil' | 'drillsScheduledUntil' = 'scheduledUntil',
): Loop {
  let failures = 0
  return startLoop({ task: 'follow the schedule', log, maxRetryMs: MINUTE }, async (signal) => {
    const now = Date.now()
    const until = await state.get(fact)
    // A stored time that lies in the future means that the clock went back.
    if (until !== undefined && until <= now) {
      const wait = nextScheduledRun(schedule(), until) - now
      if (wait > 0) return Math.min(wait, MINUTE)
      try {
        await work()
      } catch (error) {
        signal.throwIfAborted()
        log.warn(`A scheduled run failed: ${describeError(error)}`)
        failures += 1
        if (failures < MAX_ATTEMPTS) return backoff(failures, 10 * SECOND, MINUTE)
      }
    }
    failures = 0
    await state.set({ [fact]: Date.now() })
    return 0
  })
}
