import fc from 'fast-check'
import t from 'tap'
import { DAY } from '#runtime/time'
import { forAll } from '#test/properties'
import { CERTIFICATE_LIFETIME_MS, needsSuccessor, signerAt } from './schedule.ts'

/** Plays a CA that is awake on the given days only. */
function live(days, lifetimeDays = 372) {
  const lifetimes = []
  return days.map((day) => {
    const now = day * DAY
    if (needsSuccessor(lifetimes, now)) lifetimes.push({ createdAt: now, endsAt: now + lifetimeDays * DAY })
    return { day, now, count: lifetimes.length, signer: signerAt(lifetimes, now) }
  })
}

t.test("a CA that is always awake keeps caucase's timetable", async (t) => {
  const history = live(Array.from({ length: 600 }, (_unused, day) => day))
  const changes = (field) =>
    history.filter((step, index) => step[field] !== history[index - 1]?.[field]).map(({ day }) => day)
  t.same(changes('count'), [0, 186, 372, 558])
  t.same(changes('signer'), [0, 279, 465])
})

t.test(
  'however it sleeps, a new certificate is not born due, and no valid client meets an unknown signer',
  async (t) => {
    const naps = fc.array(fc.oneof(fc.integer({ min: 1, max: 40 }), fc.integer({ min: 1, max: 500 })), {
      minLength: 30,
    })
    await forAll(t, 'any naps', [naps, fc.constantFrom(372, 1000, 3650)], (lengths, lifetime) => {
      const history = live(
        lengths.map((_unused, index) => lengths.slice(0, index).reduce((sum, length) => sum + length, 0)),
        lifetime,
      )
      return history.every(({ now, signer }) => {
        const stillValid = history.filter(
          (earlier) => earlier.now <= now && now - earlier.now < CERTIFICATE_LIFETIME_MS,
        )
        return signer.endsAt - now > 31 * DAY && stillValid.every((earlier) => earlier.now >= signer.createdAt)
      })
    })
  },
)
