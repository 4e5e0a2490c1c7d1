import { once } from 'node:events'
import { setImmediate, setTimeout } from 'node:timers/promises'
import fc from 'fast-check'
import t from 'tap'
import { forAll } from '#test/properties'
import { Stillness } from './read-write-lock.ts'

t.test('a writer is always alone, and a failure blocks nobody', async (t) => {
  const visit = fc.record({
    kind: fc.constantFrom('read', 'write'),
    delay: fc.nat(5),
    turns: fc.nat(3),
    fails: fc.boolean(),
  })
  await forAll(t, 'any order', [fc.array(visit)], async (visits) => {
    const stillness = new Stillness(1000)
    const inside = new Set()
    const company = []
    const pass = async (turns) => {
      for (let turn = 0; turn < turns; turn++) await setImmediate()
    }
    async function stay(visitor) {
      company.push([...inside.add(visitor)])
      await pass(visitor.turns)
      inside.delete(visitor)
      if (visitor.fails) throw new Error('failed')
    }
    await Promise.allSettled(
      visits.map((visitor) => pass(visitor.delay).then(() => stillness[visitor.kind](() => stay(visitor)))),
    )
    const isFine = (group) => group.length === 1 || group.every(({ kind }) => kind === 'read')
    return company.length === visits.length && company.every(isFine)
  })
})

t.test('a slow pull is cut off only once another PBS has the version', async (t) => {
  const stillness = new Stillness(1)
  const events = []
  const slow = stillness.read((cutOff) => once(cutOff, 'abort').then(() => events.push('cut off')))
  const writing = stillness.write(async () => events.push('write'))
  await setTimeout(30)
  await stillness.read(async () => events.push('quick pull'))
  stillness.markDelivered()
  await Promise.all([slow, writing])
  t.same(events, ['quick pull', 'cut off', 'write'])
})
