import fc from 'fast-check'
import t from 'tap'
import { forAll, hostileText } from '#test/properties'
import { parseMoment } from './moments.ts'

const NOW = Date.parse('2026-03-01T12:00:00Z')

t.test('times are read as people and programs write them', async (t) => {
  for (const [text, moment] of [
    ['2026-03-01T14:30:00+01:00', '2026-03-01T13:30:00.000Z'],
    ['2026-03-01 00:30:00.123456+05:30', '2026-02-28T19:00:00.123456Z'],
    ['2026-03-01 14:30:00.5-08', '2026-03-01T22:30:00.500Z'],
    ['2026-03-01T14:30:00,123456789+0000', '2026-03-01T14:30:00.123456Z'],
    [' 2026-03-01 14:30 utc\n', '2026-03-01T14:30:00.000Z'],
    ['10 Minutes ago', '2026-03-01T11:50:00.000Z'],
    ['an hour ago', '2026-03-01T11:00:00.000Z'],
    ['now', '2026-03-01T12:00:00.000Z'],
  ])
    t.equal(parseMoment(text, NOW), moment, text)
})

t.test('nothing is guessed at', async (t) => {
  const texts = [
    '2026-03-01 14:30',
    '2026-03-01 14:30:00',
    '2026-02-30T00:00:00Z',
    '2026-03-01T24:30Z',
    '2026-03-01 14:30 CET',
  ]
  for (const text of [...texts, 'yesterday', '10 minutes', '999999 weeks ago', ''])
    t.equal(parseMoment(text, NOW), undefined, text)
})

t.test('properties', async (t) => {
  const time = fc.integer({ min: 1e9, max: 4e12 })
  await forAll(t, 'a time means the same in every zone', [time, fc.integer({ min: -12, max: 14 })], (ms, hours) => {
    const zone = `${hours < 0 ? '-' : '+'}${`${Math.abs(hours)}`.padStart(2, '0')}:00`
    const local = new Date(ms + hours * 3_600_000).toISOString().replace('Z', zone)
    return parseMoment(local, NOW) === new Date(ms).toISOString()
  })
  await forAll(
    t,
    'other text is refused without an error',
    [hostileText],
    (text) => parseMoment(`x${text}`, NOW) === undefined,
  )
})
