import { Cron } from 'croner'
import { describeError, UserError } from '#runtime/errors'

/** The first time after `after` that a cron expression names, in UTC. */
export function nextRun(schedule: string, after: number): number {
  try {
    const next = new Cron(schedule, { utcOffset: 0 }).nextRun(new Date(after))
    if (next) return next.getTime()
    throw new Error('it names no time to come')
  } catch (cause) {
    throw new UserError({
      code: 'BAD_SCHEDULE',
      message: `resiliency-backup-periodicity ${JSON.stringify(schedule)} is unusable (${describeError(cause)}).`,
      remedy: 'Give a cron expression, such as "0 * * * *" for every hour.',
      cause,
    })
  }
}
