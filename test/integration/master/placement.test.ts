import t from 'tap'
import { HOUR } from '#runtime/time'
import { requestForm } from '#test/api-caller'
import { InProcessMaster } from '#test/in-process-master'

const master = await InProcessMaster.create(t)
const { admin } = master
const ann = await master.addUser('ann')
const bob = await master.addUser('bob')

/** Each test has a release, and so computers, of its own. */
async function fleet(name, ...computers) {
  const release = `file:///${name}/software.cfg`
  const added = []
  for (const settings of computers) added.push(await master.addComputer({ releases: [release], ...settings }))
  return [release, ...added]
}

const child = async (parent, title, fields) => {
  const { guid } = await admin.put(`instances/${parent.guid}/children/${title}`, { release: parent.release, ...fields })
  return admin.get(`instances/${guid}`)
}

t.test('a request waits, says which condition fails where, and is placed the moment there is room', async (t) => {
  t.match(await ann.request('first', 'file:///none'), { computer: null, message: /There is no computer/ })
  const [release, full, closed, other] = await fleet('wait', { partitions: 0 }, { open: false }, { releases: [] })
  const waiting = await ann.request('wait', release)
  t.equal(
    waiting.message,
    `No computer can take it. ${full.id}: no free partition. ${closed.id}: it is closed to new instances. ` +
      `${other.id}: the release is not supplied ("slapstack supply" does that).`,
  )
  t.match(await ann.slap('requestComputerPartition', requestForm('wait', release)), {
    status: 408,
    text: waiting.message,
  })

  const placedBy = async (title, action) => {
    t.equal((await ann.request(title, release)).computer, null)
    await action()
    return (await ann.root(title)).computer
  }
  t.equal(await placedBy('wait', () => full.declare(1)), full.id)
  const { guid } = await ann.root('wait')
  await ann.delete('services/wait')
  t.equal(await placedBy('freed', () => master.report({ guid })), full.id)
  t.equal(await placedBy('opened', () => admin.patch(`computers/${closed.id}`, { open: true })), closed.id)
  await admin.patch(`computers/${closed.id}`, { open: false })
  t.equal(await placedBy('supplied', () => admin.post(`computers/${other.id}/releases`, { release })), other.id)
})

t.test('every SLA key has to hold', async (t) => {
  const [release, , north, gpu] = await fleet(
    'sla',
    { partitions: 20 },
    { network: 'north', labels: { region: 'eu', rack: '7' }, partitions: 10 },
    { capabilities: ['gpu', 'tpu'] },
  )
  let count = 0
  const request = (sla) => ann.request(`sla ${++count}`, release, { sla })
  for (const sla of [{ computer_guid: north.id }, { network_guid: 'north' }, { region: 'eu', rack: '7' }]) {
    t.equal((await request(sla)).computer, north.id)
  }
  t.equal((await request({ capability: 'tpu' })).computer, gpu.id)
  t.ok((await request({ retention_delay: '3', fw_restricted_access: 'on', computer_guid: '' })).computer)

  for (const [sla, message] of [
    [{ regoin: 'eu' }, /The SLA key "regoin" is unknown/],
    [{ constructor: 'x' }, /The SLA key "constructor" is unknown/],
    [{ mode: 'packed' }, /mode "packed" is unknown/],
    [{ region: 'us' }, /it lacks the label "region=us"/],
    [{ computer_guid: 'COMP-999' }, /There is no computer "COMP-999"/],
    [{ computer_guid: gpu.id }, /kept for requests that name their capability/],
    [{ capability: 'pu' }, /no free partition has the capability "pu"/],
    [{ instance_guid: 'SOFTINST-1' }, /is for shared instances/],
  ]) {
    t.match(await request(sla), { computer: null, message })
  }

  await ann.request('labelled', release, { sla: { colour: 'red' } })
  await admin.patch(`computers/${north.id}`, { labels: { colour: 'red', rack: '' } })
  t.equal((await ann.root('labelled')).computer, north.id)
  t.same((await ann.get(`computers/${north.id}`)).labels, { colour: 'red', region: 'eu' })
  const moved = await ann.request('labelled', release, { sla: { computer_guid: gpu.id } })
  t.equal(moved.computer, north.id, 'a new SLA moves nothing')
  await t.rejects(admin.patch(`computers/${north.id}`, { labels: { mode: 'x' } }), { code: 'BAD_LABEL' })
})

t.test('a tree is spread over the computers, however empty the first ones are', async (t) => {
  const sizes = [50, 50, 50, 50, 50, 2].map((partitions) => ({ partitions }))
  const [release, ...computers] = await fleet('spread', ...sizes)
  const root = await ann.request('spread', release, { sla: { mode: 'spread' } })
  const placed = [root.computer]
  for (let index = 0; index < 6; index++) placed.push((await child(root, index, { sla: { mode: 'spread' } })).computer)
  t.same(placed.slice(0, 6).sort(), computers.map(({ id }) => id).sort())
  t.equal(placed[6], root.computer, 'where it cannot be, a child joins its parent and not a sibling')
})

t.test('unique_by_network takes each network once', async (t) => {
  const [release, a1, , b, none] = await fleet('unique', { network: 'a' }, { network: 'a' }, { network: 'b' }, {})
  const sla = { mode: 'unique_by_network' }
  const root = await ann.request('unique', release, { sla: { computer_guid: a1.id } })
  const second = await child(root, 'second', { sla })
  t.equal(second.computer, b.id)
  t.equal((await child(root, 'third', { sla })).computer, null)
  t.match((await ann.get('services/unique')).instances[2].message, /already uses its network/)
  await admin.patch(`computers/${none.id}`, { network: 'c' })
  t.equal((await child(root, 'third', { sla })).computer, none.id)

  await child(root, 'fourth', { sla })
  await admin.put(`instances/${root.guid}/children/second`, { release, state: 'destroyed' })
  await master.report(second)
  t.has((await ann.get('services/unique')).instances.at(-1), { title: 'fourth', computer: b.id })
})

t.test('concurrent requests never share a partition, and those left over wait in order', async (t) => {
  const [release, first] = await fleet('rush', { partitions: 30 }, { partitions: 30 })
  const titles = Array.from({ length: 80 }, (_unused, index) => `rush ${index}`)
  const roots = await Promise.all([...titles, ...titles].map((title) => admin.request(title, release)))
  const distinct = [...new Map(roots.map((root) => [root.guid, root])).values()]
  const places = distinct.filter(({ computer }) => computer).map(({ computer, directory }) => computer + directory)
  t.same([distinct.length, places.length, new Set(places).size], [80, 60, 60])

  const age = ({ guid }) => Number(guid.split('-')[1])
  const [oldest, next] = distinct.filter(({ computer }) => !computer).sort((a, b) => age(a) - age(b))
  await first.declare(31)
  t.same([(await admin.root(oldest.title)).computer, (await admin.root(next.title)).computer], [first.id, null])
})

t.test("a shared instance attaches to its owner's host, else to an open one, and never to a closed one", async (t) => {
  const [release] = await fleet('hosts', { partitions: 10 })
  const site = (user, title, fields) => user.request(title, release, { shared: true, ...fields })
  const common = await admin.request('common', release)
  const bobs = await bob.request('private', release)

  t.match(await site(ann, 'site'), { host: null, message: /No instance of .* is yours or open to you/ })
  const spy = await site(ann, 'spy', { sla: { instance_guid: bobs.guid } })
  const lost = await site(ann, 'lost', { sla: { instance_guid: 'SOFTINST-0' } })
  t.equal(spy.message.replace(bobs.guid, 'SOFTINST-0'), lost.message, 'a closed host looks like none')

  await t.rejects(bob.patch('services/private', { open: true }), { status: 403 })
  await admin.patch('services/common', { open: true })
  t.has(await ann.root('site'), { host: common.guid, computer: common.computer })
  t.equal((await ann.root('spy')).host, null)
  t.equal((await site(bob, 'site', { type: 'RootSoftwareInstance' })).host, bobs.guid)
  t.equal((await site(bob, 'named', { sla: { instance_guid: common.guid } })).host, common.guid)
  await t.rejects(ann.get(`instances/${common.guid}`), { status: 404 }, 'a shared instance cannot read its host')

  await admin.patch('services/common', { open: false })
  t.equal((await site(ann, 'late')).host, null)
  t.equal((await ann.root('site')).host, common.guid, 'closing evicts nobody')
  const own = await ann.request('own', release, { type: 'other' })
  t.equal((await ann.root('late')).host, own.guid)

  await admin.delete('services/common')
  t.equal((await ann.root('site')).host, own.guid, 'a shared instance outlives its host')
  t.equal((await bob.root('named')).host, null)
})

t.test('a host answers for its shared instances, and hears of each change', async (t) => {
  const [release] = await fleet('answers', {})
  const host = await ann.request('host', release)
  const inner = await child(host, 'inner', { type: 'database' })
  const sibling = await child(host, 'table', { type: 'database', shared: true })
  t.equal(sibling.partition, inner.partition, 'one of the same tree and type goes first')

  const parameters = { slave_reference: 'SOFTINST-1' }
  const good = await ann.request('good', release, { shared: true, parameters })
  const bad = await ann.request('bad', release, { shared: true })
  await master.report(inner)
  const hosted = [
    { guid: good.guid, connection: { url: 'here' } },
    { guid: bad.guid, connection: {}, error: 'No.' },
  ]
  await master.report(host, { hosted })
  t.has(await ann.get('services/good'), { status: 'ok', connection: { url: 'here' } })
  t.has(await ann.root('bad'), { status: 'error', message: 'No.' })

  const address = { computer_reference: host.computer, computer_partition_reference: 'slappart0' }
  const { text } = await ann.slap('registerComputerPartition', address)
  t.match(text, `<string>slave_reference</string><string>${good.guid}</string>`)
  t.notMatch(text, '<string>SOFTINST-1</string>', 'a parameter cannot pass one off as another')

  for (const leave of [() => ann.patch('services/good', { state: 'stopped' }), () => ann.delete('services/bad')]) {
    const { revision } = await ann.root('host')
    await leave()
    t.ok((await ann.root('host')).revision > revision)
  }
  t.same((await ann.get(`instances/${host.guid}`)).hosted, [])
})

t.test('a silent computer gets nothing until it calls again', async (t) => {
  const [release, computer] = await fleet('silent', {})
  await ann.request('before', release)
  master.elapsedMs += HOUR
  t.has(await ann.get(`computers/${computer.id}`), { silent: true })
  t.match(await ann.root('before'), { message: /is silent: check its agent/ })
  t.match(await ann.request('during', release), { computer: null, message: `${computer.id}: it is silent` })
  await admin.slap('getFullComputerInformation', { computer_id: computer.id })
  t.equal((await ann.root('during')).computer, null, "another's call is no heartbeat")
  t.equal((await computer.get(`computers/${computer.id}/work`)).assignments.length, 2)

  await t.rejects(admin.delete(`computers/${computer.id}`), { code: 'COMPUTER_IN_USE' })
  for (const title of ['before', 'during']) await ann.delete(`services/${title}`)
  await admin.delete(`computers/${computer.id}`)
  await t.rejects(computer.get('me'), { status: 401 })
})
