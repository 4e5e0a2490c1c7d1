import { Cron } from 'croner'

/** Its times are in UTC. A job that it is given never overlaps itself. */
export function parseCron(expression: string): Cron {
  // The library would take this for one date, and not for a schedule.
  if (expression.includes(':')) throw new Error('it has a ":"')
  return new Cron(expression, { utcOffset: 0, protect: true })
}
