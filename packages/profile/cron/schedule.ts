import { describeError } from '#runtime/errors'
import { parseCron } from '#runtime/formats/cron'

/** Matches the schedule that starts a crontab's line. The command follows, so there can be no field for seconds. */
export const SCHEDULE = /^(@\w+|(?:\S+[ \t]+){4}\S+)/

export function requireSchedule(schedule: string): void {
  try {
    if (SCHEDULE.exec(schedule)?.[0] !== schedule) throw new Error('it must have five fields')
    parseCron(schedule)
  } catch (error) {
    throw new Error(`${JSON.stringify(schedule)} is not a cron expression: ${describeError(error)}.`)
  }
}
