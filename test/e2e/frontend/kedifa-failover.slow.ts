import { X509Certificate } from 'node:crypto'
import { readdirSync, readFileSync } from 'node:fs'
import { join } from 'node:path'
import t from 'tap'
import { makeCertificate } from '#test/certificates'
import { member } from '#test/cluster'
import { startBackend, TestFrontend } from '#test/frontend'
import { curl, eventually, signal } from '#test/processes'
import { ResilientService } from '#test/resilient-service'

const front = await TestFrontend.start(t, {
  nodes: 3,
  parameters: { '-kedifa-standbys': '1', '-sla-kedifa-computer_guid': 'COMP-3' },
})
const { cluster, home } = front
const stopped = []
t.teardown(() => signal('CONT', stopped))
const { url } = await startBackend(t)
await front.sites({ shop: { url }, blog: { url } })
const nameServed = async (title) => (await front.visit(`https://${title}.test/`)).certificate.subject.CN
const untilServed = (title, name) => eventually(async () => (await nameServed(title)) === name)
const untilProtected = (epoch) =>
  front.once('front', ({ groups: [group] }) => group.epoch === epoch && group.isProtected && !group.underWay)

async function upload(title, name, ...flags) {
  const { certFile, keyFile } = await makeCertificate(home, name, { host: `${title}.test` })
  await cluster.json('site', 'cert', title, certFile, keyFile, ...flags)
}

t.test('a standby on another computer holds the databases and the storage key, and there is no PBS', async (t) => {
  const service = await untilProtected(1)
  t.same(service.instances.map(({ title }) => title).sort(), [
    'caddy-frontend-1',
    'front',
    'kedifa',
    'kedifa-standby-1',
  ])
  const { computer, directory } = member(service, 'kedifa-standby-1')
  t.not(computer, 'COMP-3')
  const files = readdirSync(join(directory, 'srv/backup/kedifa'), { recursive: true })
  t.same(files.filter((name) => /\.(key|sqlite|csr|json)$/.test(name)).sort(), [
    'ca/ca.sqlite',
    'kedifa-storage.key',
    'kedifa/kedifa.sqlite',
  ])
})

t.test("an acknowledged upload and token survive the loss of KeDiFa's computer", async (t) => {
  const before = (await front.master.service('blog')).connection
  const { directory } = member(front.service, 'kedifa')
  t.not(front.node.computer, 'COMP-3')
  await upload('shop', 'before')
  const caFile = join(directory, 'srv/ca/service-ca.crt')
  const token = await curl('--fail', '--cacert', caFile, before['key-generate-auth-url'])
  const boot = await new ResilientService({ cluster, stopped }).switchOff('COMP-3')
  t.equal((await front.visit('https://shop.test/')).status, 200)

  await upload('front', 'during')
  const { connection } = await front.once(
    'blog',
    (site) => site.connection['key-upload-url'] !== before['key-upload-url'],
  )
  t.equal(connection['kedifa-ca-sha256'], before['kedifa-ca-sha256'])
  const active = member(await front.master.service('front'), 'kedifa')
  t.match(JSON.parse(readFileSync(join(active.directory, 'srv/kedifa/status.json'))).certificates, {
    [(await front.master.service('shop')).instances[0].guid]: { expiresAt: /^2/ },
  })
  t.equal(await nameServed('shop'), 'before')

  const { certFile, keyFile } = await makeCertificate(home, 'by-curl', { host: 'blog.test' })
  await curl(
    '--fail',
    '--cacert',
    caFile,
    '-F',
    `a=@${certFile}`,
    '-F',
    `b=@${keyFile}`,
    connection['key-upload-url'] + token,
  )
  t.ok(await untilServed('blog', 'by-curl'))
  await upload('shop', 'after')
  t.ok(await untilServed('shop', 'after'), 'with the token that the command had saved')
  await boot()
})

t.test('a switchover moves KeDiFa and its CA, and the nodes follow', async (t) => {
  const standby = member(await untilProtected(2), 'kedifa-standby-1')
  await cluster.json('switchover', 'front')
  await upload('shop', 'switched')
  t.ok(await untilServed('shop', 'switched'))
  const { connection } = await front.master.service('front')
  t.equal(connection['kedifa-caucase-url'], `http://${standby.address}:8890`)
  const certificate = new X509Certificate(readFileSync(join(standby.directory, 'srv/kedifa/server.crt')))
  t.ok(certificate.checkIP(standby.address))
})
