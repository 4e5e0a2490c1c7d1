import { Cron } from 'croner'
import { describeError } from '#runtime/errors'

export const SCHEDULE = /^(@\w+|(?:\S+[ \t]+){4}\S+)/
export const IN_UTC = { utcOffset: 0 }

export function requireSchedule(schedule: string): void {
  try {
    if (SCHEDULE.exec(schedule)?.[0] !== schedule) throw new Error('it must have five fields')
    new Cron(schedule, IN_UTC).stop()
  } catch (error) {
    throw new Error(`${JSON.stringify(schedule)} is not a cron expression: ${describeError(error)}.`)
  }
}
