import { join } from 'node:path'
import t from 'tap'
import { createLogger } from '#runtime/log'
import { startMonitor } from '#services/node/monitor'
import { ApiCaller } from '#test/api-caller'
import { RELEASE, TestMaster } from '#test/master'
import { freePort, writeFiles } from '#test/scratch'

const master = await TestMaster.create(t)
const { admin, caFile, home } = master
await master.addComputer()
async function enrol(name, settings) {
  await master.addUser(name, settings)
  return master.enrol((await admin.post('enrolment-tokens', { user: name })).token, 'user')
}
const [owner, other, operator] = [await enrol('ann'), await enrol('bob'), await enrol('root', { role: 'admin' })]
const root = await owner.request('web', RELEASE)
const neighbour = await master.asInstance(await other.request('web', RELEASE))

// An instance's certificate names its address, so a client can verify this server.
const { key, cert } = (await master.asInstance(root)).credential
writeFiles(home, { 'own.key': key, 'own.crt': cert })
const own = { caFile, keyFile: join(home, 'own.key'), certFile: join(home, 'own.crt'), masterUrl: master.url }
const endpoint = { host: root.address, port: await freePort(root.address) }
const monitor = await startMonitor({ countByStatus: () => ({ ok: 1 }) }, endpoint, own, createLogger('node'))
t.teardown(() => monitor.stop())

async function statusesFor(...callers) {
  const server = { ...master, url: `https://${endpoint.host}:${endpoint.port}` }
  const replies = await Promise.all(
    callers.map(({ credential }) => new ApiCaller(server, credential).send('GET', '/metrics')),
  )
  return replies.map(({ status }) => status)
}

t.test('metrics are for administrators and the owner, until their key is revoked', async (t) => {
  t.same(await statusesFor(operator, owner, other, neighbour), [200, 200, 401, 401])
  const { items } = await admin.get('credentials?holder=root')
  await admin.delete(`credentials/${items.find(({ kind }) => kind === 'certificate').id}`)
  t.same(await statusesFor(operator, owner), [401, 200])
})

t.test('while the master is down, its last answers count', async (t) => {
  await master.service.stop()
  t.same(await statusesFor(operator, owner, other), [401, 200, 401])
})
