import fc from 'fast-check'
import t from 'tap'
import { forAll } from '#test/properties'
import { accessRulesFor } from './access-rules.ts'

const allows = (rules, from, to, port) =>
  rules.some((rule) => rule.from.includes(from) && rule.to.includes(to) && (rule.ports?.includes(port) ?? true))

/** Service n belongs to the owner n modulo 3. */
const occupantsOf = (places) =>
  places.map(([computer, service], index) => ({
    address: `10.217.${computer}.${index + 2}`,
    computer: `COMP-${computer}`,
    owner: `USER-${service % 3}`,
    root: `SOFTINST-${service}`,
  }))
const occupants = fc
  .array(fc.tuple(fc.integer({ min: 1, max: 3 }), fc.nat(5)), { minLength: 1, maxLength: 12 })
  .map(occupantsOf)

t.test('both ends allow exactly the connections of one owner, and those of a link', async (t) => {
  await forAll(t, 'for any cluster', [occupants, fc.nat(), fc.nat()], (all, first, second) => {
    const [consumer, target] = [first, second].map((index) => all[index % all.length])
    const links = [
      { consumer: consumer.root, endpoint: { guid: '', address: target.address, port: 5432, standbys: [] } },
    ]
    const rulesOn = ({ computer }) => accessRulesFor(computer, { occupants: all, links, backends: [] })
    const isRight = (from, to, port) => {
      const isWanted = from.owner === to.owner || (from.root === consumer.root && to === target && port === 5432)
      return [from, to].every((end) => allows(rulesOn(end), from.address, to.address, port) === isWanted)
    }
    return all.every((from) => all.every((to) => isRight(from, to, 5432) && isRight(from, to, 9443)))
  })
})

t.test(
  "a link reaches the target's standbys, and no address of a third owner that the target names as one",
  async (t) => {
    const all = occupantsOf([
      [1, 0],
      [2, 1],
      [3, 1],
      [3, 2],
    ])
    const [consumer, active, standby, third] = all.map(({ address }) => address)
    const standbys = [standby, third].map((address) => `https://SOFTINST-9@${address}:9443`)
    const links = [{ consumer: 'SOFTINST-0', endpoint: { guid: '', address: active, port: 5432, standbys } }]
    const rules = accessRulesFor('COMP-1', { occupants: all, links, backends: [] })
    const reached = (address) => [5432, 9443, 22].filter((port) => allows(rules, consumer, address, port))
    t.same([active, standby, third].map(reached), [[5432], [5432, 9443], []])
  },
)

t.test("a host reaches the service that another owner's site follows, and no other of that owner", async (t) => {
  const all = occupantsOf([
    [1, 0],
    [2, 1],
    [2, 4],
  ])
  const [host, followed, other] = all.map(({ address }) => address)
  const rules = accessRulesFor('COMP-2', {
    occupants: all,
    links: [],
    backends: [{ host: 'SOFTINST-0', backend: 'SOFTINST-1' }],
  })
  t.same(
    [allows(rules, host, followed, 80), allows(rules, host, other, 80), allows(rules, followed, host, 80)],
    [true, false, false],
  )
})
