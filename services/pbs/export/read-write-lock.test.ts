import { once } from 'node:events'
import { setImmediate, setTimeout } from 'node:timers/promises'
import fc from 'fast-check'
import t from 'tap'
import { forAll } from '#test/properties'
import { ReadWriteLock } from './read-write-lock.ts'

t.test('a writer is always alone, and a failure blocks nobody', async (t) => {
  const visit = fc.record({
    kind: fc.constantFrom('read', 'write'),
    delay: fc.nat(5),
    turns: fc.nat(3),
    fails: fc.boolean(),
  })
  await forAll(t, 'any order', [fc.array(visit)], async (visits) => {
    const lock = new ReadWriteLock(1000)
    const inside = new Set()
    const overlaps = []
    const pass = async (turns) => {
      for (let turn = 0; turn < turns; turn++) await setImmediate()
    }
    async function stay(visitor) {
      overlaps.push([...inside.add(visitor)])
      await pass(visitor.turns)
      inside.delete(visitor)
      if (visitor.fails) throw new Error('failed')
    }
    await Promise.allSettled(
      visits.map((visitor) => pass(visitor.delay).then(() => lock[visitor.kind](() => stay(visitor)))),
    )
    const isFine = (group) => group.length === 1 || group.every(({ kind }) => kind === 'read')
    return overlaps.length === visits.length && overlaps.every(isFine)
  })
})

t.test('a slow pull is cut off only once another PBS has the version', async (t) => {
  const lock = new ReadWriteLock(1)
  const events = []
  const slow = lock.read((cutOff) => once(cutOff, 'abort').then(() => events.push('cut off')))
  const writing = lock.write(async () => events.push('write'))
  await setTimeout(30)
  await lock.read(async () => events.push('quick pull'))
  lock.markDelivered()
  await Promise.all([slow, writing])
  t.same(events, ['quick pull', 'cut off', 'write'])
})
