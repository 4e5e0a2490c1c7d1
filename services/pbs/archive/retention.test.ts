import fc from 'fast-check'
import t from 'tap'
import { DAY } from '#runtime/time'
import { forAll } from '#test/properties'
import { expiredVersions, parseRetention } from './retention.ts'

const versionsAt = (days) => days.map((day, index) => ({ id: index + 1, takenAt: new Date(day * DAY).toISOString() }))
const expired = (days, retention) => expiredVersions(versionsAt(days), parseRetention(retention)).map(({ id }) => id)
const daily = (count) => Array.from({ length: count }, (_day, index) => index)

t.test('by age and by count', async (t) => {
  t.same(expired(daily(17), '2W'), [1, 2])
  t.same(expired(daily(17), '1W6D24h'), [1, 2])
  t.same(expired([1, 5, 6, 20], '3B'), [1])
  t.same(expired([1, 2], '3B'), [])
  for (const text of ['', '0B', '2w', '2 W', 'W', '1D2B'])
    t.throws(() => parseRetention(text), { code: 'BAD_RETENTION' })
})

t.test('a jump of the clock, or an outage, evicts no more than a usual day', async (t) => {
  const jumps = [fc.integer({ min: 2, max: 60 }), fc.nat(60), fc.integer({ min: -9000, max: 9000 })]
  await forAll(t, 'any jump', jumps, (count, at, days) => {
    const jumped = daily(count).map((day) => (day > at ? day + days : day))
    return expired(jumped, '2W').length <= expired(daily(count), '2W').length
  })
})

t.test('only the oldest go, and the newest always stays', async (t) => {
  const histories = [fc.array(fc.nat(100), { minLength: 1 }), fc.constantFrom('1s', '2W', '1B', '4B')]
  await forAll(t, 'any history', histories, (taken, retention) => {
    const ids = expired(taken, retention)
    return ids.length < taken.length && ids.every((id, index) => id === index + 1)
  })
})
