import { existsSync, readFileSync, rmSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import t from 'tap'
import { MemberClient, parseMember } from '#client/apis/member'
import { withClient } from '#client/transport/connection'
import { eventually } from '#test/processes'
import { TestTree } from '#test/tree'

const tree = await (await TestTree.create(t, 2)).withoutPbs().start()
const { active } = tree
const [first, second] = tree.pairs.map(({ standby }) => standby)
const EXPORTER = 'rsync -aHSc --delete data/ disk/backup/'
const IMPORTER = 'rsync -aHSc --delete disk/backup/ data/'

function valueOn(standby, name = 'value') {
  const path = join(standby.home, 'data', name)
  return existsSync(path) ? readFileSync(path, 'utf8') : undefined
}

function list(...standbys) {
  active.configure({ import: standbys.map(({ url }) => url).join(' ') })
}

async function replicate(value, name = 'value') {
  tree.write(name, value)
  return (await active.curl('/v1/replications', '-X', 'POST')).stdout
}

function pullAs({ credential }, id) {
  const client = new MemberClient(parseMember(active.url), { ca: { file: tree.ca.certFile }, credential })
  return withClient(client, () => client.openStream(`/v1/rsync/${id}`, 'rsync', new AbortController().signal))
}

t.test('anyone can ask a member whether it is active', async (t) => {
  const isActive = ({ url }) =>
    withClient(new MemberClient(parseMember(url), { ca: { file: tree.ca.certFile } }), (client) => client.isActive())
  const logged = first.log
  t.equal(await isActive(active), true)
  t.equal(await isActive(first), false)
  t.match((await first.curl('/v1/active')).stderr, '503')
  t.equal(await isActive(tree.pbs), false, 'a member that does not run')
  t.equal(first.log, logged)
})

t.test('standbys are fed with no command, and failing to do so does not fail the promise', async (t) => {
  await eventually(() => active.log.includes('left not one byte'))
  t.equal(await active.promise(), 'ok')
  tree.write('value', 'first')
  t.ok(await eventually(() => valueOn(first) === 'first' && valueOn(second) === 'first'))
})

t.test('an export and a replication return when every standby has the data', async (t) => {
  tree.write('value', 'exported')
  await tree.export()
  t.same([valueOn(first), valueOn(second)], ['exported', 'exported'])
  t.match(await replicate('replicated'), 'Every standby has applied')
  t.same([valueOn(first), valueOn(second)], ['replicated', 'replicated'])
})

t.test('concurrent callers share exports, and each finds its own write on the standbys', async (t) => {
  const before = await tree.export()
  const names = Array.from({ length: 12 }, (_name, index) => `file${index}`)
  const copies = await Promise.all(
    names.map(async (name) => {
      await replicate(name, name)
      return valueOn(second, name)
    }),
  )
  t.same(copies, names)
  t.ok((await tree.export()).id - before.id < names.length)
})

t.test('only a listed standby can pull, and only the export itself can replicate', async (t) => {
  const { id } = await tree.export()
  await t.rejects(pullAs({ credential: tree.master }, id))
  await t.rejects(pullAs(tree.pbs, id))
  t.ok((await pullAs(first, id)).destroy())
  await t.rejects(
    active.call((client) => client.call('POST', '/v1/replications')),
    /This call is for: self/,
  )
})

t.test('a standby that has a PBS refuses the export', async (t) => {
  second.configure({ pbs: tree.pbs.url })
  const replicating = replicate('refused')
  await eventually(() => active.log.includes('takes backups only from its PBS'))
  t.not(valueOn(second), 'refused')
  second.configure({ pbs: '' })
  t.match(await replicating, 'Every standby has applied')
})

t.test('a replication waits for a dead standby until it is back, or is no longer listed', async (t) => {
  await second.stop()
  const untilBack = replicate('back')
  await eventually(() => valueOn(first) === 'back')
  await second.start()
  t.match(await untilBack, 'Every standby has applied')
  t.equal(valueOn(second), 'back')

  process.kill(-second.process.pid, 'SIGSTOP')
  const untilDropped = replicate('dropped')
  await eventually(() => valueOn(first) === 'dropped')
  t.equal(await active.promise(), 'ok')
  list(first)
  t.match(await untilDropped, 'Every standby has applied')
  await second.restart()
})

t.test('a newly listed standby never gets the export that was held', async (t) => {
  const held = await tree.export()
  list()
  t.match(await replicate('acknowledged alone'), 'There is no standby')
  second.runs(`cat disk/backup/value >>seen; ${IMPORTER}`)
  active.runs(`touch waiting; until [ -e go ]; do sleep 0.02; done; ${EXPORTER}`)
  list(second)
  await eventually(() => existsSync(join(active.home, 'waiting')))
  await t.rejects(pullAs(second, held.id))
  writeFileSync(join(active.home, 'go'), '')
  await eventually(() => valueOn(second) === 'acknowledged alone')
  t.equal(readFileSync(join(second.home, 'seen'), 'utf8'), 'acknowledged alone')
})

t.test('a restarted export feeds its standbys again, also one that has lost its disk', async (t) => {
  await Promise.all([active.stop(), first.stop()])
  for (const folder of ['disk/state', 'disk/backup', 'data']) rmSync(join(first.home, folder), { recursive: true })
  tree.write('value', 'restarted')
  list(first, second)
  await active.start()
  await first.start()
  t.ok(await eventually(() => valueOn(first) === 'restarted' && valueOn(second) === 'restarted'))
})
