import { once } from 'node:events'
import { createServer } from 'node:https'
import t from 'tap'
import { makeCertificate } from '#test/certificates'
import { openWebSocket, startBackend } from '#test/frontend'
import { TestFrontendNode } from '#test/frontend-node'
import { eventually } from '#test/processes'

const node = await TestFrontendNode.start(t)
const hostAt = (number) => node.address.replace(/9$/, number)
const clusterCa = await makeCertificate(node.home, 'cluster-ca')
const old = await startBackend(t, { host: hostAt(20), name: 'old' })
const servedBy = async (title) => (await node.visit(`https://${title}.test/`)).seen?.name

/** Starts a standby's backup service, and the backend that it runs on the old one's port. */
async function startStandby(number, issuer = clusterCa) {
  const [guid, host] = [`SOFTINST-${number}`, hostAt(number)]
  const extensions = [`subjectAltName=IP:${host}`, 'basicConstraints=CA:FALSE']
  const { key, cert } = await makeCertificate(node.home, guid, { issuer, extensions })
  const standby = { guid, url: `https://${guid}@${host}:9443`, isActive: false, probes: 0, connections: 0 }
  const server = createServer({ key, cert }, ({ url }, response) => {
    standby.probes += 1
    response.writeHead(standby.isActive && url === '/v1/active' ? 200 : 503).end()
  })
  server.on('connection', () => standby.connections++)
  await once(server.listen({ host, port: 9443 }), 'listening')
  t.teardown(() => server.close().closeAllConnections())
  return Object.assign(standby, { backend: await startBackend(t, { host, port: old.port, name: guid }) })
}

const [first, second] = [await startStandby(21), await startStandby(22)]
const foreign = await startStandby(23, await makeCertificate(node.home, 'other-ca'))
const following = { 'url-service': 'shop', url: `${old.url}/base` }

t.test("only a standby that the master names and the cluster's CA has certified counts", async (t) => {
  foreign.isActive = true
  node.standbys = { shop: [first.url, second.url, foreign.url], twin: [first.url, second.url] }
  await node.sites({ shop: following, twin: following, own: { ...following, standbys: first.url } })
  await eventually(() => first.probes >= 2 && foreign.connections >= 2)
  t.equal(await servedBy('shop'), 'old')
  t.equal(first.connections, 1, 'two sites share one kept connection')
})

t.test('a site follows each promotion, and its streams to the old member are closed', async (t) => {
  const [stream, unrelated] = await Promise.all(
    ['shop', 'own'].map((title) => openWebSocket(t, node.address, `https://${title}.test/`)),
  )
  first.isActive = true
  await eventually(async () => (await servedBy('shop')) === first.guid)
  t.match((await node.visit('https://twin.test/page')).seen, { name: first.guid, url: '/base/page' })
  t.ok(await eventually(async () => !(await stream.echoes())))
  t.same([await servedBy('own'), await unrelated.echoes()], ['old', true])

  first.isActive = false
  second.isActive = true
  t.ok(await eventually(async () => (await servedBy('shop')) === second.guid))
})

t.test('a restarted router finds the active member again', async (t) => {
  await node.router.stop()
  await node.startRouter()
  t.ok(await eventually(async () => (await servedBy('shop')) === second.guid))
})

t.test("the root's new URL takes over, and closes no stream to the same member", async (t) => {
  const stream = await openWebSocket(t, node.address, 'https://shop.test/')
  node.standbys = {}
  await node.sites({ shop: { ...following, url: second.backend.url }, twin: following })
  t.same([await servedBy('shop'), await stream.echoes(), await servedBy('twin')], [second.guid, true, 'old'])
})

t.test('a standby at a forbidden address is not followed', async (t) => {
  const remote = { 'url-service': 'shop', url: `http://backend.invalid:${old.port}`, type: 'redirect' }
  const location = async () => (await node.visit('https://shop.test/')).headers.location
  node.standbys = { shop: [second.url] }
  await node.sites({ shop: remote, twin: null, own: null })
  await eventually(async () => (await location()).startsWith(second.backend.url))
  node.parameters['allow-local-backends'] = 'false'
  await node.sites({})
  t.equal(await location(), `${remote.url}/`)
})
