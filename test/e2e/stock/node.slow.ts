import { readdirSync, readFileSync } from 'node:fs'
import t from 'tap'
import { TestMaster } from '#test/master'
import { eventually, processesIn } from '#test/processes'
import { StockNode } from '#test/stock-node'

const master = await TestMaster.create(t)
const { admin } = master
const node = new StockNode(t, master)
const { at, partition, release } = node

const isRunning = () => processesIn(partition).some(({ command }) => command.startsWith('sleep'))

t.test('computer token, node register and what node format sends', async (t) => {
  t.has(await node.register('etc'), { status: 0 })
  t.match(readFileSync(at('etc', 'slapos.cfg'), 'utf8'), /^computer_id = COMP-1$/m)
  t.match(await node.register('twice'), { status: 1, stderr: /"stock" is already in use/ })
  await node.format()
  t.has(await admin.get('computers/COMP-1'), { title: 'stock', freePartitions: 1, silent: false })
})

t.test('node software, instance and report deploy, change, stop and destroy a release', async (t) => {
  await admin.post('computers/COMP-1/releases', { release })
  await admin.request('web', release, { parameters: { name: '<stock> & é' } })
  await node.pass('software')
  t.has((await admin.get('computers/COMP-1')).releases, [{ status: 'ok' }])

  await node.pass('instance')
  t.has(await admin.get('services/web'), {
    status: 'ok',
    connection: { greeting: 'Hello, <stock> & é', address: '127.0.9.1' },
  })
  t.ok(await eventually(isRunning))
  t.notMatch(await node.pass('instance'), 'Installing Computer Partition', 'an unchanged timestamp deploys nothing')

  await admin.request('web', release)
  t.has(await node.command.run('node', 'instance'), { status: 1 })
  t.match(await admin.root('web'), { status: 'error', message: /KeyError: 'name'/ })

  await admin.request('web', release, { state: 'stopped', parameters: { name: 'again' } })
  await node.pass('instance')
  t.has(await admin.get('services/web'), { status: 'ok', connection: { greeting: 'Hello, again' } })
  t.notOk(isRunning())

  await admin.delete('services/web')
  await admin.delete(`computers/COMP-1/releases/${encodeURIComponent(release)}`)
  for (const step of ['instance', 'report', 'software']) await node.pass(step)
  t.has(await admin.get('computers/COMP-1'), { freePartitions: 1, releases: { length: 0 } })
  t.same([readdirSync(partition), readdirSync(at('software'))], [[], []])
})
