import { once } from 'node:events'
import { existsSync, readFileSync } from 'node:fs'
import { createServer as createHttpsServer } from 'node:https'
import { connect, createServer } from 'node:net'
import { join } from 'node:path'
import t from 'tap'
import { deployInstance } from '#profile/runner/deploy-instance'
import { formatHost } from '#runtime/formats/hosts'
import { makeCertificate } from '#test/certificates'
import { eventually, launch, run } from '#test/processes'
import { script } from '#test/release'
import { freePort, freeSubnet, scratch, writeProfiles } from '#test/scratch'

const SERVICE = script('main', 'etc/service/main', 'exec sleep 1000')
const BROKEN = `${SERVICE}[buildout]\nparts += broken\n[broken]\nrecipe = unknown\n`

const subnet = await freeSubnet()
const keys = scratch(t)
const ca = await makeCertificate(keys, 'ca')

async function listen(t, server, host, port) {
  await once(server.listen(port, host), 'listening')
  t.teardown(() => server.close())
  return server.address().port
}

/** A member's service answers everything with the member's guid, and its member port says whether it is active. */
async function startMember(t, guid, address, { port = 5432, certifiedAs = guid, issuer = ca } = {}) {
  const member = { guid, address, status: 503, checks: 0, connections: 0 }
  const service = createServer((socket) => {
    member.connections += 1
    socket.on('data', () => socket.write(guid)).on('error', () => undefined)
  })
  member.port = await listen(t, service, address, port)
  const { key, cert } = await makeCertificate(keys, certifiedAs, { issuer, host: 'member.test' })
  const api = createHttpsServer({ key, cert }, ({ url }, response) => {
    if (member.status) response.writeHead(url === '/v1/active' ? member.status : 404).end()
  }).on('connection', () => member.checks++)
  member.url = `https://${guid}@${formatHost(address)}:${await listen(t, api, address, 0)}`
  return member
}

/** A partition with one link. The test is its agent. */
async function startConsumer(t, address) {
  const directory = join(scratch(t), 'a path that is too long for a socket '.repeat(3).trim())
  const port = await freePort(address)
  const wrapper = join(directory, 'etc', 'service', `link-${port}`)
  return {
    wrapper,
    async deploy(endpoint, standbys = [], { profile = SERVICE, ...more } = {}) {
      writeProfiles(directory, { 'instance.cfg': profile })
      const place = endpoint && { guid: endpoint.guid, address: endpoint.address, port: endpoint.port }
      const forwards = [{ port, endpoint: place && { ...place, standbys: standbys.map(({ url }) => url) } }]
      const detail = { type: 'default', address, parameters: {}, hosted: [], forwards, ...more }
      const instance = { detail, masterUrl: 'https://master', caFile: ca.certFile }
      const input = { profile: join(directory, 'instance.cfg'), directory, tools: { program: '/slapstack' }, instance }
      return deployInstance(input, instance, { certify: async () => undefined })
    },
    async start() {
      const haproxy = launch(wrapper, [], { stdio: 'ignore' })
      const ended = once(haproxy, 'exit')
      t.teardown(() => haproxy.kill() && ended)
      await eventually(async () => (await this.open()).destroy())
    },
    async open() {
      const socket = connect(port, address).setEncoding('utf8')
      await once(socket, 'connect')
      return socket.on('error', () => undefined).unref()
    },
    async reached() {
      const socket = await this.open()
      return ask(socket).finally(() => socket.destroy())
    },
  }
}

/** Returns the guid of the member at the other end, or "closed". */
function ask(socket) {
  if (socket.destroyed) return Promise.resolve('closed')
  socket.write('?')
  return new Promise((resolve) => socket.once('data', resolve).once('close', () => resolve('closed')))
}

const digestOf = ({ executables }) => executables.find(({ name }) => name.startsWith('link-')).digest

t.test('a link follows a promotion by itself, and reaches no standby before that', async (t) => {
  const active = await startMember(t, 'SOFTINST-2', `${subnet}.1.2`)
  const standby = await startMember(t, 'SOFTINST-3', `${subnet}.1.3`)
  const misnamed = await startMember(t, 'SOFTINST-4', `${subnet}.1.4`, { certifiedAs: 'SOFTINST-44' })
  const foreign = await startMember(t, 'SOFTINST-5', `${subnet}.1.5`, { issuer: await makeCertificate(keys, 'other') })
  // The standby leaves its checks unanswered, so only its initial state keeps connections away.
  standby.status = undefined
  misnamed.status = 200
  foreign.status = 200
  const consumer = await startConsumer(t, `${subnet}.1.1`)
  const first = await consumer.deploy(active, [standby])
  t.match(first.executables, [{ name: /^link-/, isAuxiliary: true }, { name: 'main' }])
  await consumer.start()
  const held = await consumer.open()
  t.equal(await ask(held), active.guid)

  const second = await consumer.deploy(active, [misnamed, foreign, standby, { url: 'https://a b@\nserver' }])
  t.equal(digestOf(second), digestOf(first), 'other standbys restart nothing')
  await eventually(async () => (await consumer.reached()) && misnamed.checks >= 2 && foreign.checks >= 2)
  t.equal(await ask(held), active.guid, 'the reload has dropped no connection')
  t.same([standby.connections, misnamed.connections, foreign.connections], [0, 0, 0])

  const recent = await consumer.open()
  t.equal(await ask(recent), active.guid)
  standby.status = 200
  await eventually(async () => (await consumer.reached()) === standby.guid)
  t.equal(await ask(recent), 'closed', 'connections to the deposed member are closed')
  t.not(digestOf(await consumer.deploy(standby)), digestOf(first), 'another endpoint restarts the forwarder')
})

t.test('a link changes although the profile fails or must wait, and goes with its forward', async (t) => {
  const [one, two] = await Promise.all([6, 7].map((n) => startMember(t, `SOFTINST-${n}`, `${subnet}.1.${n}`)))
  const consumer = await startConsumer(t, `${subnet}.1.1`)
  t.same((await consumer.deploy(one, [], { profile: '[buildout]\nparts =' })).executables, [], 'a root needs none')
  await consumer.deploy(one)
  await consumer.start()
  await t.rejects(consumer.deploy(two, [], { profile: BROKEN }), /is unknown/)
  await eventually(async () => (await consumer.reached()) === two.guid)

  const waiting = await consumer.deploy(null, [], { profile: BROKEN, waitingFor: 'Waiting for db.' })
  t.match(waiting, { outcome: 'waiting', message: 'Waiting for db.', executables: { length: 2 } })
  await eventually(async () => (await consumer.reached()) === 'closed')

  const withoutHaproxy = readFileSync(consumer.wrapper, 'utf8').replace(/^PATH=.*/m, 'PATH=/nowhere')
  t.match(await run('sh', ['-c', withoutHaproxy]), { status: 1, stderr: /install the package haproxy/ })
  t.match((await consumer.deploy(null, [], { forwards: [] })).executables, { length: 1, 0: { name: 'main' } })
  t.notOk(existsSync(consumer.wrapper))
})

t.test('a link works over IPv6', async (t) => {
  const standby = await startMember(t, 'SOFTINST-9', '::1', { port: 0 })
  const active = await startMember(t, 'SOFTINST-8', `${subnet}.1.8`, { port: standby.port })
  const consumer = await startConsumer(t, '::1')
  await consumer.deploy(active, [standby])
  await consumer.start()
  t.equal(await consumer.reached(), active.guid)
  standby.status = 200
  await eventually(async () => (await consumer.reached()) === standby.guid)
})
