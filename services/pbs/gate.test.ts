import { setImmediate } from 'node:timers/promises'
import fc from 'fast-check'
import t from 'tap'
import { forAll } from '#test/properties'
import { Gate } from './gate.ts'

t.test('a writer is always alone, and a failure blocks nobody', async (t) => {
  const visit = fc.record({ kind: fc.constantFrom('read', 'write'), turns: fc.nat(3), fails: fc.boolean() })
  await forAll(t, 'any order', [fc.array(visit)], async (visits) => {
    const gate = new Gate()
    const inside = new Set()
    const company = []
    async function stay(visitor) {
      company.push([...inside.add(visitor)])
      for (let turn = 0; turn < visitor.turns; turn++) await setImmediate()
      inside.delete(visitor)
      if (visitor.fails) throw new Error('failed')
    }
    await Promise.allSettled(visits.map((visitor) => gate[visitor.kind](() => stay(visitor))))
    return (
      company.length === visits.length &&
      company.every((group) => group.length === 1 || group.every(({ kind }) => kind === 'read'))
    )
  })
})
