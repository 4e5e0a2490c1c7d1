import fc from 'fast-check'
import t from 'tap'
import { nextCronTime } from '#runtime/formats/cron'
import { output } from '#test/processes'
import { calendarToCron } from './calendar.ts'

t.test('calendar events', async (t) => {
  const cases = {
    daily: '0 0 * * *',
    '3:30': '30 3 * * *',
    'Monday,Fri 12:00:00': '00 12 * * Mon,Fri',
    '*-*-1 *:0/15': '0-59/15 * 1 * *',
    '6-1': '0 0 1 6 *',
  }
  t.same(Object.keys(cases).map(calendarToCron), Object.values(cases))
  t.throws(() => calendarToCron('2030-01-01'), /calendar event/)
})

t.test('an event names the times that systemd gives it', async (t) => {
  function field(least, most) {
    const number = fc.integer({ min: least, max: most })
    const range = fc.tuple(number, number).map((ends) => ends.sort((a, b) => a - b).join('..'))
    const stepped = fc.tuple(fc.integer({ min: least, max: 5 }), fc.integer({ min: 2, max: 6 }))
    const item = fc.oneof(
      number,
      range,
      stepped.map(([start, step]) => `${start}/${step}`),
    )
    return fc.oneof(fc.constant('*'), fc.array(item, { minLength: 1, maxLength: 3 }).map(String))
  }
  const weekdays = fc.constantFrom('', 'Sat ', 'sunday ', 'Mon,Thu ', 'Mon..Fri ', 'Fri..Sun ', 'Tue-Wed ')
  const random = fc
    .tuple(weekdays, field(1, 12), field(1, 28), field(0, 23), field(0, 59))
    .map(([names, month, day, hour, minute]) => `${names}*-${month}-${day} ${hour}:${minute}`)
  const seed = Number(process.env.SEED ?? 1)
  const events = [
    'Sat *-*-1,2,3,4,5,6,7 18:00',
    'Fri *-13',
    'Mon 6-* 3:00',
    ...fc.sample(random, { seed, numRuns: 200 }),
  ]

  const start = '2030-01-01 00:00:00 UTC'
  const flags = [`--base-time=${start}`, '--iterations=3']
  const report = await output('systemd-analyze', ['calendar', ...flags, '--', ...events], { env: { TZ: 'UTC' } })
  const theirs = report.split('\n\n').map((block) => [...block.matchAll(/(?:elapse|#\d): \w+ (.*)/g)])
  t.equal(theirs.length, events.length)
  const differing = events.filter((event, index) => {
    let time = Date.parse(start)
    return (
      theirs[index].length !== 3 ||
      theirs[index].some(([, date]) => {
        time = nextCronTime(calendarToCron(event), time)
        return time !== Date.parse(date)
      })
    )
  })
  t.same(differing, [])
})
