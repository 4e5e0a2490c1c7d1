// The examples of SlapOS's own manuals, as its users would type them.
import { readFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import t from 'tap'
import { makeCertificate } from '#test/certificates'
import { member } from '#test/cluster'
import { startBackend, TestFrontend } from '#test/frontend'
import { curl, eventually } from '#test/processes'
import { writeFiles } from '#test/scratch'
import { Stock } from '#test/stock'

const front = await TestFrontend.start(t, { nodes: 2, type: 'custom-personal' })
const { cluster, home, master } = front
const backend = await startBackend(t, {
  tls: await makeCertificate(home, 'backend', { host: 'any' }),
  answer: ({ url }, response) => url === '/hang' || void response.setHeader('cache-control', 'max-age=99'),
})

t.test('the advanced example: Zope behind the cache, with a name and a certificate as parameters', async (t) => {
  const issuer = await makeCertificate(home, 'issuer')
  const { key, cert } = await makeCertificate(home, 'advanced', { host: 'advanced.test', issuer })
  const parameters = { url: backend.url, enable_cache: 'True', type: 'zope', path: '/erp5', domain: 'advanced.test' }
  await new Stock(home, cluster.cfg).console(
    `result = bool(request(software_release='builtin:frontend', software_type='custom-personal', shared=True,
      partition_reference='my frontend', partition_parameter_kw=given))`,
    { ...parameters, ssl_key: key, ssl_crt: cert, ssl_ca_crt: issuer.cert, ssl_csr: 'unused' },
  )
  const { connection } = await front.once('my frontend', ({ status }) => status === 'ok')
  t.has(connection, { domain: 'advanced.test', site_url: 'http://advanced.test' })
  t.has((await front.settled()).connection, { 'slave-amount': '1', 'accepted-slave-amount': '1' })
  t.match(await front.visit('https://advanced.test/a'), {
    seen: { url: '/VirtualHostBase/https/advanced.test:443/erp5/VirtualHostRoot/a' },
    certificate: { subject: { CN: 'advanced' } },
  })
  await eventually(async () => {
    const before = backend.requests
    return (await front.visit('https://advanced.test/a')).status === 200 && backend.requests === before
  })
})

t.test('a cached site may stand behind another', async (t) => {
  const inner = await startBackend(t, { name: 'inner' })
  const forward = await startBackend(t, {
    async answer({ headers }, response) {
      const { status, text } = await front.visit('https://inner.test/', { headers: { ...headers, host: 'inner.test' } })
      return response.writeHead(status).end(text)
    },
  })
  await front.sites({
    inner: { url: inner.url, enable_cache: 'true' },
    outer: { url: forward.url, enable_cache: 'true' },
  })
  t.match(await front.visit('https://outer.test/'), { status: 200, seen: { name: 'inner' } })
})

t.test("curl uploads the frontend's own certificate", async (t) => {
  const { connection } = await front.settled()
  const [ca, crl, bundle] = ['ca.crt', 'crl', 'master.pem'].map((name) => join(home, `front.${name}`))
  await curl('-f', '-o', ca, `${connection['kedifa-caucase-url']}/cas/crt/ca.crt.pem`)
  await curl('-f', '-o', crl, `${connection['kedifa-caucase-url']}/cas/crl`)
  const trusting = ['-f', '--cacert', ca, '--crlfile', crl]
  const token = await curl('-X', 'GET', ...trusting, connection['master-key-generate-auth-url'])
  const { key, cert } = await makeCertificate(home, 'uploaded', { host: '*.test' })
  writeFileSync(bundle, cert + key)
  await curl('-X', 'PUT', ...trusting, '--data-binary', `@${bundle}`, connection['master-key-upload-url'] + token)
  t.ok(await eventually(async () => (await front.visit('https://inner.test/')).certificate.subject.CN === 'uploaded'))
})

t.test('a node runs another release, with QUIC and a short time limit', async (t) => {
  const folder = writeFiles(join(home, 'release'), {
    'software.cfg': '[buildout]\nextends = builtin:frontend/software.cfg\n',
  })
  const release = `file://${folder}/software.cfg`
  await cluster.json('supply', release, front.node.computer)
  await front.site('slow', { url: backend.url })
  await front.change({ '-frontend-software-release-url': release, 'enable-quic': 'true', 'request-timeout': '1' })
  t.equal(front.node.release, release)
  t.match(await front.visit('https://slow.test/'), { status: 200, headers: { 'alt-svc': /^h3=/ } })
  t.match(await front.visit('https://slow.test/hang'), { status: 504 })
})

t.test('a resilient service backs up hourly and keeps two weeks, and its SLA keys only place it', async (t) => {
  const parameters = { name: 'you', '-sla-0-computer_guid': 'COMP-2', '-sla-1-computer_guid': 'COMP-1' }
  await master.requestService('shop', { release: 'builtin:hello', type: 'resilient', parameters })
  const shop = await front.once('shop', ({ status }) => status === 'ok')
  const [active, standby, pbs] = ['hello0', 'hello1', 'PBS (hello / 1)'].map((title) => member(shop, title))
  t.same([active.computer, standby.computer], ['COMP-2', 'COMP-1'])
  for (const { guid } of [active, standby, pbs])
    t.notMatch(JSON.stringify((await master.instance(guid)).parameters), '-sla-')
  const settingsOf = ({ directory }) => JSON.parse(readFileSync(join(directory, 'etc/resilient.json'), 'utf8'))
  t.has(settingsOf(active), { schedule: '0 * * * *' })
  t.has(settingsOf(pbs), { retention: '2W' })
})
