import t from 'tap'
import { DAY, HOUR, MINUTE } from '../time.ts'
import { ClockJumpDetector } from './clock.ts'

const START = Date.UTC(2030, 0)

/** Each reading is the time since the boot, and how far the wall clock is off then. */
function settledAfterEach(...readings) {
  const watch = new ClockJumpDetector(START, 0)
  return readings.map(([sinceBoot, error]) => watch.isSettled(START + sinceBoot + error, sinceBoot))
}

t.test('a long run or sleep, and small corrections, leave the clock settled', async (t) => {
  t.same(settledAfterEach([0, 0], [100 * DAY, 50 * MINUTE], [200 * DAY, 100 * MINUTE]), [true, true, true])
})

t.test('a jump either way unsettles the clock for a day, and so does the jump that undoes it', async (t) => {
  for (const jump of [8 * DAY, -8 * DAY]) {
    t.same(settledAfterEach([HOUR, jump], [DAY, jump], [DAY + HOUR, jump]), [false, false, true])
    t.same(settledAfterEach([HOUR, jump], [DAY, 0], [DAY + HOUR, 0], [2 * DAY, 0]), [false, false, false, true])
  }
})
