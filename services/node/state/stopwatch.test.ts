import t from 'tap'
import { advanceStopwatch } from './stopwatch.ts'

t.test('a stopwatch adds up what passed within each boot, and nothing between two', async (t) => {
  const readings = [
    ['first', 500, 0],
    ['first', 800, 300],
    ['second', 9000, 300],
    ['second', 9100, 400],
    ['second', 10, 400],
    ['second', 30, 420],
  ]
  let watch: ReturnType<typeof advanceStopwatch> | undefined
  for (const [boot, sinceBootMs, elapsedMs] of readings) {
    watch = advanceStopwatch(watch, { boot, sinceBootMs })
    t.equal(watch.elapsedMs, elapsedMs)
  }
})
