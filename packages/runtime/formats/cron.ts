import { Cron } from 'croner'

/** Parses a cron expression whose times are in UTC. A job on the returned schedule never overlaps itself. */
export function parseCron(expression: string): Cron {
  // Croner would read text with a colon as a single date, and not as a schedule.
  if (expression.includes(':')) throw new Error('it has a ":"')
  return new Cron(expression, { utcOffset: 0, protect: true })
}

export const CRON_REMEDY =
  'Give a cron expression, such as "0 * * * *" for every hour or "30 3 * * *" for every day at 03:30 UTC.'

/** Returns the first time after `after` that the expression names, and throws if there is none. */
export function nextCronTime(expression: string, after: number): number {
  const next = parseCron(expression).nextRun(new Date(after))
  if (!next) throw new Error('it names no time to come')
  return next.getTime()
}
