import fc from 'fast-check'
import t from 'tap'
import { DAY } from '#runtime/time'
import { forAll } from '#test/properties'
import { expiredVersions, parseRetention } from './retention.ts'

const versionsAt = (days) => days.map((day, index) => ({ id: index + 1, takenAt: new Date(day * DAY).toISOString() }))
const expired = (days, retention, today) =>
  expiredVersions(versionsAt(days), parseRetention(retention), today * DAY).map(({ id }) => id)

t.test('by age and by count', async (t) => {
  t.same(expired([1, 5, 6, 20], '2W', 20), [1, 2])
  t.same(expired([1, 5, 6, 20], '3B', 20), [1])
  t.same(expired([1, 2], '3B', 20), [])
  for (const text of ['', '0B', '2w', '2 W', 'W']) t.throws(() => parseRetention(text), { code: 'BAD_RETENTION' })
})

t.test('a jump of either clock evicts nothing', async (t) => {
  t.same(expired([1, 2, 3], '2W', 9000), [])
  t.same(expired([1, 2, 9000], '2W', 3), [])
})

t.test('only the oldest go, and the newest always stays', async (t) => {
  const days = fc.array(fc.nat(100), { minLength: 1 })
  await forAll(
    t,
    'any history',
    [days, fc.constantFrom('1s', '2W', '1B', '4B'), fc.nat(200)],
    (taken, retention, today) => {
      const ids = expired(taken, retention, today)
      return ids.length < taken.length && ids.every((id, index) => id === index + 1)
    },
  )
})
