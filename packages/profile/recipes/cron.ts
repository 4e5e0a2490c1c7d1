import { mkdir } from 'node:fs/promises'
import { basename, join } from 'node:path'
import { quote } from 'shlex'
import { sha256 } from '#runtime/secrets'
import { defineRecipe, guardedText, type Part } from '../recipe.ts'
import { plainText } from '../values.ts'
import { wrapperScript } from './commands.ts'

const PERIODS: Record<string, string> = {
  minutely: '* * * * *',
  hourly: '0 * * * *',
  daily: '0 0 * * *',
  weekly: '0 0 * * 0',
  monthly: '0 0 1 * *',
  yearly: '0 0 1 1 *',
}
const CALENDAR = /^(?:([a-z,-]+) ?)?(?:(?:\*-)?([\d*,/]+)-([\d*,/]+) ?)?(?:([\d*,/]+):([\d*,/]+)(?::0+)?)?$/i

/** Turns a calendar event of systemd, such as "Mon 03:30" or "*-1 04:00", into a cron expression. */
export function calendarToCron(event: string): string {
  const match = CALENDAR.exec(event)
  if (!match) throw new Error(`"time" must be daily, hourly or the like, or a calendar event such as "Mon 03:30".`)
  const [, weekdays = '*', month = '*', day = '*', hour = '0', minute = '0'] = match
  const stepped = (field: string, last: number): string => field.replace(/(\d+)\//g, `$1-${last}/`)
  const fields = [stepped(minute, 59), stepped(hour, 23), stepped(day, 31), stepped(month, 12)]
  return PERIODS[event] ?? [...fields, weekdays.replace(/([a-z]{3})[a-z]*/gi, '$1')].join(' ')
}

/** Makes the folder of entries, and the service that runs them. */
async function ensureScheduler(part: Part): Promise<string> {
  const folder = part.path(guardedText(part, 'cron-entries') || 'etc/cron.d')
  await mkdir(folder, { recursive: true })
  const words = [plainText(await part.option('slapstack:program')), 'cron', '--entries', folder]
  await part.write(part.path(`etc/service/cron-${sha256(folder).slice(0, 8)}`), wrapperScript(words), 0o755)
  return folder
}

const ENTRIES = { description: 'The folder of entries. By default `etc/cron.d`.' } as const

export const cronEntry = defineRecipe({
  name: 'slapos.cookbook:cron.d',
  description: 'Runs a command on a schedule, in UTC, while the instance is started. It never overlaps itself.',
  options: {
    name: { description: "The entry's name.", required: true },
    command: { description: 'A shell script.', required: true },
    frequency: { description: 'A cron expression of five fields.' },
    time: { description: 'In place of `frequency`: `daily` or the like, or a calendar event such as `Mon 03:30`.' },
    'cron-entries': ENTRIES,
  },
  async install({ name, frequency, time }, part) {
    const schedule = frequency ?? (time && calendarToCron(time))
    if (!schedule) throw new Error('an entry needs the option "frequency" or "time".')
    const { requireSchedule } = await import('../schedule.ts')
    requireSchedule(schedule)
    const script = part.path(join('parts', part.name, 'command'))
    await part.write(script, `#!/bin/sh\n${guardedText(part, 'command')}\n`, 0o700)
    await part.write(join(await ensureScheduler(part), basename(name)), `${schedule} ${quote(script)}\n`, 0o600)
    return {}
  },
})

export const cron = defineRecipe({
  name: 'slapos.cookbook:cron',
  description: 'Runs the entries of a folder. `cron.d` does that by itself, and the options for dcron are ignored.',
  options: { 'cron-entries': ENTRIES },
  async install(_options, part) {
    await ensureScheduler(part)
    return {}
  },
})
