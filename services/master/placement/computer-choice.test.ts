import fc from 'fast-check'
import t from 'tap'
import { forAll } from '#test/properties'
import { chooseComputer } from './computer-choice.ts'
import { chooseHost } from './host-choice.ts'
import { readSla } from './sla.ts'

const mostly = fc.oneof({ weight: 4, arbitrary: fc.constant(true) }, fc.constant(false))
const network = fc.constantFrom(null, 'a', 'b')
const labels = fc.record({ region: fc.constantFrom('eu', 'us') }, { requiredKeys: [] })
const id = fc.integer({ min: 1, max: 5 }).map((number) => `COMP-${number}`)

const computers = fc.uniqueArray(
  fc
    .record({ id, network, labels, open: mostly, supplied: mostly, heard: mostly, free: fc.nat(3) })
    .map((c) => ({ ...c, silent: !c.heard, partition: c.free > 0 ? 'slappart0' : null })),
  { selector: (computer) => computer.id, minLength: 1 },
)
const sometimes = (values) => fc.oneof({ weight: 3, arbitrary: fc.constant('') }, values)
const sla = fc.record({
  computer_guid: sometimes(id),
  network_guid: sometimes(fc.constant('a')),
  region: sometimes(fc.constant('eu')),
  mode: fc.constantFrom('', 'spread', 'unique_by_network'),
})
const relatives = fc.array(fc.record({ computer: id, network, isAncestor: fc.boolean() }), { maxLength: 3 })

function fits(computer, wanted, tree) {
  const unique = computer.network !== null && tree.every((relative) => relative.network !== computer.network)
  return (
    [computer.open, computer.supplied, !computer.silent, computer.free > 0].every(Boolean) &&
    ['', computer.id].includes(wanted.computer_guid) &&
    ['', computer.network].includes(wanted.network_guid) &&
    ['', computer.labels.region].includes(wanted.region) &&
    (wanted.mode !== 'unique_by_network' || unique)
  )
}

t.test('choosing a computer', async (t) => {
  const property = (name, check) =>
    forAll(
      t,
      name,
      [computers, sla, relatives],
      (all, wanted, tree) => {
        const choice = chooseComputer({ sla: readSla(wanted), relatives: tree }, all)
        return check({ ...choice, all, tree, fitting: all.filter((computer) => fits(computer, wanted, tree)) })
      },
      1000,
    )
  await property('places on one that fits, whenever one does', ({ chosen, fitting }) =>
    chosen ? fitting.includes(chosen) : fitting.length === 0,
  )
  await property(
    'else names every computer',
    ({ waiting, all }) => !waiting || all.every((c) => waiting.includes(c.id)),
  )
  await property('joins a relative only if it must', ({ chosen, fitting, tree }) => {
    const isUsed = (computer) => tree.some((relative) => relative.computer === computer.id)
    return !chosen || !isUsed(chosen) || fitting.every(isUsed)
  })
})

const host = fc.record({
  number: fc.nat(9),
  owner: fc.constantFrom('ann', 'bob'),
  root: fc.constantFrom('tree', 'other'),
  isRoot: mostly,
  open: fc.boolean(),
  type: fc.constantFrom('default', 'other'),
  state: fc.constantFrom('started', 'stopped'),
  computer: fc.option(fc.record({ id, network, labels }), { nil: undefined }),
})
const hosts = fc
  .uniqueArray(host, { selector: ({ number }) => number })
  .map((all) => all.map((one) => ({ ...one, guid: `SOFTINST-${one.number}` })))
const named = sometimes(fc.nat(9).map((number) => `SOFTINST-${number}`))

t.test('choosing a host', async (t) => {
  const choose = (all, guid) =>
    chooseHost(
      { owner: 'ann', root: 'tree', release: 'r', type: 'default', sla: readSla({ instance_guid: guid }) },
      all,
    )
  const isClosed = ({ owner, open }) => owner !== 'ann' && !open
  await forAll(t, "another's closed host changes nothing, not even the message", [hosts, named], (all, guid) => {
    const visible = all.filter((one) => !isClosed(one))
    return JSON.stringify(choose(all, guid)) === JSON.stringify(choose(visible, guid))
  })
  await forAll(t, 'an open host is only for those who have none', [hosts], (all) => {
    const { chosen } = choose(all, '')
    return chosen?.owner !== 'bob' || !all.some(({ owner, isRoot }) => owner === 'ann' && isRoot)
  })
})
