import { once } from 'node:events'
import { appendFileSync, existsSync, readFileSync, statSync, writeFileSync } from 'node:fs'
import { createServer } from 'node:net'
import { join } from 'node:path'
import t from 'tap'
import { member, TestCluster } from '#test/cluster'
import { curl, eventually, processesIn } from '#test/processes'
import { slowTest } from '#test/slow'

const NPM_START = ['npm', 'start', '--']
const DEMO_PROCESSES = 9
const cluster = await TestCluster.create(t)
const siteUrl = () => /^The demo site is at (\S+)$/m.exec(cluster.output)[1]
const throughSite = (path, ...options) =>
  curl('--fail', '--cacert', join(cluster.directory, 'demo-site.crt'), ...options, siteUrl() + path)
const services = () => processesIn(cluster.directory).filter(({ command }) => /partitions|caddy run/.test(command))

t.test('npm start brings up a cluster and its demo', async (t) => {
  await cluster.start([], NPM_START)
  t.match(siteUrl(), /^https:\/\/hello\.localhost:\d+\/$/)
  t.equal(await throughSite(''), 'Hello, world', 'the printed URL is served with the uploaded certificate')
  t.equal(await curl(/Without TLS: (\S+)/.exec(cluster.output)[1]), 'Hello, world')

  const titles = (await cluster.json('list')).map(({ title, status }) => `${title} ${status}`)
  t.same(titles, ['demo-frontend ok', 'demo-hello ok', 'demo-site ok'])
  t.has(await cluster.json('backup', 'list', 'demo-hello'), [{ id: 1 }])

  const { masterUrl, caUrl, caFile, certFile, keyFile, pids } = cluster.facts
  t.same(Object.keys(pids).sort(), ['COMP-1', 'COMP-2', 'COMP-3', 'ca', 'master'])
  t.equal(new Set(Object.values(pids)).size, 5)
  t.equal(await curl(`${caUrl}/cas/crt/ca.crt.pem`), readFileSync(caFile, 'utf8'))
  const listed = await curl('--cacert', caFile, '--cert', certFile, '--key', keyFile, `${masterUrl}/v1/services`)
  t.equal(JSON.parse(listed).items.length, 3)
})

t.test('a second start in the same folder is refused', async (t) => {
  t.match(await cluster.run('up', '--dir', cluster.directory), { status: 1, stderr: /already running/ })
  t.equal(await throughSite(''), 'Hello, world')
})

t.test('the log of a running master is rotated', async (t) => {
  const log = join(cluster.directory, 'log', 'master.log')
  const { master } = cluster.facts.pids
  appendFileSync(log, '\n'.repeat(11_000_000))
  await eventually(() => statSync(log).size < 1_000_000)
  t.same([statSync(`${log}.1`).size >= 11_000_000, cluster.facts.pids.master], [true, master])
})

t.test('killed services come back, and the data plane does not notice', async (t) => {
  const before = { pids: cluster.facts.pids, services: services() }
  t.equal(before.services.length, DEMO_PROCESSES)
  await cluster.json('request', 'acknowledged', 'builtin:hello')
  for (const pid of Object.values(before.pids)) process.kill(pid, 'SIGKILL')
  t.equal(await throughSite(''), 'Hello, world')

  await eventually(() =>
    Object.entries(before.pids).every(([name, pid]) => ![pid, undefined].includes(cluster.facts.pids[name])),
  )
  await eventually(async () => (await cluster.json('list')).filter(({ status }) => status === 'ok').length === 4)
  t.equal(await curl((await cluster.json('info', 'acknowledged')).connection.url), 'Hello, world')
  t.same(
    services().filter(({ pid }) => before.services.some((old) => old.pid === pid)),
    before.services,
  )
  t.equal(services().length, DEMO_PROCESSES + 1, 'no service runs twice')
})

t.test('Ctrl-C leaves no process, and the next start resumes with all data', async (t) => {
  await throughSite('data/kept.txt', '-X', 'PUT', '--data-binary', 'kept')
  await cluster.json('backup', 'run', 'demo-hello')
  await cluster.json('stop', 'acknowledged', '--wait')
  const before = { url: siteUrl(), hello: await cluster.json('info', 'demo-hello') }
  await cluster.json('computer', 'set', 'COMP-2', '--title', 'attic')

  await cluster.stop()
  t.same(processesIn(cluster.directory), [])
  t.same(cluster.facts.pids, {})

  await cluster.start([], NPM_START)
  t.notMatch(cluster.output, /Deploying|set-up/)
  t.equal(siteUrl(), before.url)
  t.equal(await throughSite('data/kept.txt'), 'kept', 'usable as soon as it says Ready')
  t.same(await cluster.json('info', 'demo-hello'), before.hello)
  t.has(await cluster.json('backup', 'list', 'demo-hello'), [{ id: 1 }, { id: 2 }])
  t.equal(readFileSync(join(member(before.hello, 'hello1').directory, 'srv/data/kept.txt'), 'utf8'), 'kept')
  t.equal(services().length, DEMO_PROCESSES, 'the stopped service stays stopped')
  t.same(
    (await cluster.json('computer', 'list')).map(({ title }) => title),
    ['COMP-1', 'attic', 'COMP-3'],
  )
})

t.test('after kill -9 of the command itself, the next start adopts the running services', async (t) => {
  const before = services()
  await cluster.stop('SIGKILL')
  await eventually(() => !processesIn(cluster.directory).some(({ command }) => command.includes('/dist/slapstack.js')))
  t.equal(await throughSite(''), 'Hello, world')
  await cluster.start()
  t.same(services(), before)
  t.equal(await cluster.stop('SIGTERM'), 0)
  t.same(processesIn(cluster.directory), [])
})

slowTest(t, 'the demo moves when another program has taken its port', async (t) => {
  const { port } = new URL(siteUrl())
  const squatter = createServer().listen(Number(port), '127.0.0.1')
  await once(squatter, 'listening')
  t.teardown(() => squatter.close())
  await cluster.start()
  t.not(new URL(siteUrl()).port, port)
  t.equal(await throughSite('data/kept.txt'), 'kept')
  await cluster.stop()
})

t.test('a cluster keeps its subnet and its size, and a newer format is left untouched', async (t) => {
  const up = (...options) => cluster.run('up', '--dir', cluster.directory, ...options)
  t.match(await up('--subnet', '127.9.0.0/16'), { status: 1, stderr: `uses the subnet ${cluster.subnet}.0.0/16` })
  t.match(await up('--nodes', '2'), { status: 1, stderr: 'cannot shrink' })

  const file = join(cluster.directory, 'local.json')
  writeFileSync(file, '{"format": 99}')
  t.match(await up(), { status: 1, stderr: /local\.json has format 99.*Upgrade slapstack/ })
  t.equal(readFileSync(file, 'utf8'), '{"format": 99}')
  t.ok(existsSync(join(cluster.directory, 'master', 'master.sqlite')))
})

slowTest(t, 'a computer that was removed stays away, and the cluster can still grow', async (t) => {
  const small = await TestCluster.withoutDemo(t, '--nodes', '2')
  await small.json('computer', 'remove', 'COMP-2', '--yes')
  await small.stop()
  await small.start(['--no-demo', '--nodes', '3'])
  t.match(small.output, 'COMP-2 was removed, and is not started')
  t.same(
    (await small.json('computer', 'list')).map(({ id }) => id),
    ['COMP-1', 'COMP-3'],
  )
})
