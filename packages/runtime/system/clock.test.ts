import t from 'tap'
import { DAY, HOUR, MINUTE } from '../time.ts'
import { ClockWatch } from './clock.ts'

const START = Date.UTC(2030, 0)

/** Each reading is the time since the boot, and how far the calendar is off then. */
function verdicts(...readings) {
  const watch = new ClockWatch(START, 0)
  return readings.map(([sinceBoot, error]) => watch.isSettled(START + sinceBoot + error, sinceBoot))
}

t.test('a long run or sleep, and small corrections, raise no doubt', async (t) => {
  t.same(verdicts([0, 0], [100 * DAY, 50 * MINUTE], [200 * DAY, 100 * MINUTE]), [true, true, true])
})

t.test('a step either way is doubted for a day, and so is the step that undoes it', async (t) => {
  for (const step of [8 * DAY, -8 * DAY]) {
    t.same(verdicts([HOUR, step], [DAY, step], [DAY + HOUR, step]), [false, false, true])
    t.same(verdicts([HOUR, step], [DAY, 0], [DAY + HOUR, 0], [2 * DAY, 0]), [false, false, false, true])
  }
})
