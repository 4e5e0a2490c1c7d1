import { X509Certificate } from 'node:crypto'
import { copyFileSync, mkdirSync, readFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import t from 'tap'
import { readCertificates } from '#pki/trust'
import { endOf } from '#pki/validity'
import { formatDate } from '#runtime/time'
import { stopServices } from '#services/node/supervisor/without-agent'
import { makeCertificate } from '#test/certificates'
import { Clocks } from '#test/clocks'
import { TestCa, TestKedifa } from '#test/keys'
import { TestMaster } from '#test/master'
import { eventually, output, peer, program, run, runService } from '#test/processes'
import { slowTest } from '#test/slow'

const certificatesIn = (file) => readCertificates(readFileSync(file), file)

/** A stock client in a folder of its own, which knows only what caucase tells it. */
class StockClient {
  constructor(ca, name, credential) {
    Object.assign(this, { ca, credential, folder: ca.file(`client-${name}`) })
    mkdirSync(this.folder)
  }

  file(name) {
    return join(this.folder, name)
  }

  update() {
    const parameters = ['--ca-url', this.ca.url, '--renew-crt', this.credential.file, this.credential.file]
    return output(peer('caucase'), parameters, { cwd: this.folder, env: this.ca.env })
  }

  async verifies({ file }) {
    const trust = ['-CAfile', this.file('cas.crt.pem'), '-CRLfile', this.file('cas.crl.pem'), '-crl_check']
    return (await run('openssl', ['verify', ...trust, file], { env: this.ca.env })).status === 0
  }

  async reaches(url) {
    const trust = ['--cacert', this.file('cas.crt.pem'), '--crlfile', this.file('cas.crl.pem')]
    return (await run('curl', ['-fsS', ...trust, ...this.credential.curl, url], { env: this.ca.env })).status === 0
  }
}

slowTest(t, 'an old and a new stock client verify each other through two rollovers', async (t) => {
  const clocks = await Clocks.create(t)
  const ca = await TestCa.create(t, { env: clocks.env })
  const old = new StockClient(ca, 'old', await ca.enrol('old'))
  const issuers = new Set()
  for (let day = 0; day <= 570; day += 30) {
    clocks.setDay(day)
    const young = new StockClient(ca, day, await ca.enrol(`day-${day}`))
    await Promise.all([old.update(), young.update()])
    const checks = [
      old.verifies(young.credential),
      young.verifies(old.credential),
      ...[old, young].map((client) => client.reaches(`${ca.secureUrl}/metrics`)),
    ]
    t.same(await Promise.all(checks), [true, true, true, true], `day ${day}`)

    const [certificate] = certificatesIn(young.credential.file)
    const issuer = certificatesIn(ca.caFile).find(({ publicKey }) => certificate.verify(publicKey))
    t.ok(endOf(certificate) <= endOf(issuer))
    issuers.add(issuer.fingerprint)
  }
  t.equal(issuers.size, 3)
})

t.test('after a long sleep the CA renews itself first, and tells an expired client what to do', async (t) => {
  const clocks = await Clocks.create(t)
  const ca = await TestCa.create(t, { env: clocks.env })
  const sleeper = await ca.enrol('sleeper')
  const curl = (...parameters) => output('curl', ['-sS', ...parameters], { env: clocks.env })
  const [first] = certificatesIn(ca.caFile)
  const notice = (file) => new RegExp(`expired on ${formatDate(endOf(certificatesIn(file)[0]))}.*Enrol again`)

  clocks.setDay(300)
  t.match(
    await curl('--cacert', ca.file('cas.crt.pem'), '--cert', ca.userKey, `${ca.secureUrl}/cas/csr`),
    notice(ca.userKey),
  )
  const renew = `
import sys
from caucase import client, utils
from cryptography import x509
certificate, key, _ = utils.getKeyPair(sys.argv[2])
client.CaucaseClient(sys.argv[1]).renewCertificate(x509.load_pem_x509_certificate(certificate), utils.load_privatekey(key), 2048)`
  t.match(
    (await run(peer('python'), ['-c', renew, `${ca.url}/cas`, sleeper.file], { env: clocks.env })).stderr,
    notice(sleeper.file),
  )

  const again = new X509Certificate(await curl(`${ca.url}/cas/crt/${await ca.send(sleeper)}`))
  t.equal(endOf(again), endOf(first), 'enrolled again, until the end of its issuer')

  clocks.setDay(2000)
  const shown = await output('openssl', ['s_client', '-connect', `${ca.host}:8891`], { env: clocks.env })
  t.ok(endOf(readCertificates(shown, 'the handshake')[0]) > clocks.now, 'in the very first handshake')
  t.match(await curl('--cacert', ca.caFile, `${ca.secureUrl}/health`), 'ok')

  clocks.setDay(-100)
  t.match(await curl(`${ca.url}/cas/crt/ca.crt.pem`), /The CA's clock says .* It signs nothing meanwhile/)

  clocks.setDay(301)
  t.equal(await curl(`${ca.url}/cas/crt/ca.crt.pem`), first.toString(), 'a clock that was wrong has cost nothing')
  t.match(await curl('--cacert', ca.file('cas.crt.pem'), `${ca.secureUrl}/health`), 'ok')
})

slowTest(t, 'KeDiFa follows both rollovers with its own copy of the CA, and keeps its keys', async (t) => {
  const clocks = await Clocks.create(t)
  const kedifa = await TestKedifa.create(t, { env: clocks.env })
  const { ca } = kedifa
  const site = await kedifa.newSite()
  const { cert, key } = await makeCertificate(ca.home, 'site', { host: 'site.test', days: 1000 })
  await site.upload(cert + key)
  const ownCopy = ca.file('own-copy.crt')
  copyFileSync(ca.caFile, ownCopy)

  // The last step is longer than a certificate lasts.
  for (const day of [70, 140, 210, 290, 360, 430, 500, 640]) {
    await kedifa.stop()
    clocks.setDay(day)
    await kedifa.start('--ca-file', ownCopy)
    kedifa.member = await ca.enrol(`member-${day}`, { type: 'ec' })
    await eventually(() => endOf(certificatesIn(join(kedifa.dir, 'server.crt'))[0]) > clocks.now + 80 * 86_400_000)
    t.equal(await site.stored(), cert + key, `day ${day}`)
  }
})

slowTest(t, 'the master, an agent and a client file follow both rollovers', async (t) => {
  const clocks = await Clocks.create(t)
  const { env } = clocks
  const master = await TestMaster.create(t, { env })
  const file = (name) => join(master.home, name)
  const command = (...parameters) =>
    output(process.execPath, [program, ...parameters, '--cfg', file('bob.cfg')], { env })
  await master.admin.post('users', { name: 'bob' })
  const tokenFor = async (credential) => (await master.admin.post('enrolment-tokens', credential)).token
  await command('login', '--master-url', master.url, '--token', await tokenFor({ user: 'bob' }))
  writeFileSync(file('token'), await tokenFor({}))
  for (const name of ['node-ca.crt', 'master-ca.crt']) copyFileSync(master.caFile, file(name))
  master.caFile = file('master-ca.crt')

  const flags = ['--dir', file('node'), '--master-url', master.url, '--ca-file', file('node-ca.crt'), '--single-user']
  const startAgent = () =>
    runService(['node', ...flags, '--address', `${master.subnet}.1.1`, '--token-file', file('token')], env)
  const renewed = (name) => eventually(() => endOf(certificatesIn(file(name))[0]) > clocks.now + 80 * 86_400_000)
  t.teardown(() => stopServices(file('node')))
  for (let day = 0; day <= 490; day += 70) {
    await master.service.stop()
    clocks.setDay(day)
    await master.start()
    await renewed('master/server.crt')
    const agent = await startAgent()
    await renewed('node/computer.crt').finally(() => agent.stop())
    t.match(await command('list'), 'You have no services', `day ${day}`)
  }
  clocks.setDay(600)
  await master.service.stop()
  await master.start()
  const { stderr } = await run(process.execPath, [program, 'list', '--cfg', file('bob.cfg')], { env })
  t.match(stderr, /Your certificate expired on 20.*enrol you again/)
})
