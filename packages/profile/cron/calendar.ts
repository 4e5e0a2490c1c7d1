/** As in SlapOS, a week starts on Sunday. */
const PERIODS = new Map([
  ['minutely', '* * * * *'],
  ['hourly', '0 * * * *'],
  ['daily', '0 0 * * *'],
  ['weekly', '0 0 * * 0'],
  ['monthly', '0 0 1 * *'],
  ['yearly', '0 0 1 1 *'],
])
const CALENDAR = /^(?:([a-z,.-]+) ?)?(?:(?:\*-)?([\d*,/.]+)-([\d*,/.]+) ?)?(?:([\d*,/.]+):([\d*,/.]+)(?::0+)?)?$/i

/** In systemd, "5/10" goes on to the last value, and "1..5" is a range. */
function cronField(field: string, last: number): string {
  const items = field.split(',').map((item) => item.replace(/^(\d+)\//, `$1-${last}/`).replace('..', '-'))
  return items.join()
}

/** Turns a calendar event of systemd, such as "Mon 03:30" or "*-1 04:00", into a cron expression. */
export function calendarToCron(event: string): string {
  const period = PERIODS.get(event)
  if (period) return period
  const match = CALENDAR.exec(event)
  if (!match) throw new Error(`"time" must be daily, hourly or the like, or a calendar event such as "Mon 03:30".`)
  const [, names = '*', month = '*', day = '*', hour = '0', minute = '0'] = match
  const weekdays = names.replace(/([a-z]{3})[a-z]*/gi, '$1').replaceAll('..', '-')
  // Cron takes a day that matches either field. The "+" demands both, as systemd does.
  const both = weekdays !== '*' && day !== '*' ? '+' : ''
  const fields = [cronField(minute, 59), cronField(hour, 23), cronField(day, 31), cronField(month, 12)]
  return [...fields, both + weekdays].join(' ')
}
