import fc from 'fast-check'
import t from 'tap'
import { forAll, hostileText } from '#test/properties'
import { describeLimits, formatAmount, LIMIT_NAMES, parseLimit, withLimits } from './limit-text.ts'

const MEBI = 2 ** 20

t.test('a size is read as people spell it', async (t) => {
  for (const text of ['256M', '256m', '256MB', '256 MiB', ' 256mb\r\n', '0.25G', '262144k', '268435456'])
    t.equal(parseLimit('memory', text), 256 * MEBI, text)
  t.same(
    ['0.5', '.5', '2'].map((text) => parseLimit('cpus', text)),
    [0.5, 0.5, 2],
  )
})

t.test('a wrong limit is refused with an example', async (t) => {
  const wrong = {
    memory: ['256', '-1G', '1e9', '1,5G', 'lots', '0'],
    cpus: ['0', '50%', '500m', '1,5'],
    disk: ['10', '10X'],
    processes: ['1', '20.5'],
  }
  for (const [name, texts] of Object.entries(wrong))
    for (const text of texts)
      t.throws(() => parseLimit(name, text), { code: 'BAD_LIMIT', remedy: /^Give a / }, `${name} ${text}`)
})

t.test('a change keeps the limits that it does not name', async (t) => {
  const changed = withLimits({ memory: 64 * MEBI, cpus: 1, disk: MEBI }, { cpus: 'None', disk: '', processes: '100' })
  t.equal(describeLimits(changed), 'memory 64M, processes 100')
})

t.test('properties', async (t) => {
  await forAll(
    t,
    'a shown size reads back as nearly the same',
    [fc.integer({ min: 16 * MEBI, max: 2 ** 45 })],
    (bytes) => Math.abs(parseLimit('memory', formatAmount('memory', bytes)) / bytes - 1) < 0.006,
  )
  await forAll(
    t,
    'any text is a positive number, no limit or an error of ours',
    [fc.constantFrom(...LIMIT_NAMES), hostileText],
    (name, text) => {
      try {
        return (parseLimit(name, text) ?? 1) > 0
      } catch (error) {
        return error.code === 'BAD_LIMIT'
      }
    },
  )
})
