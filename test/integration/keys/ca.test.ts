import { X509Certificate } from 'node:crypto'
import { existsSync, readFileSync, writeFileSync } from 'node:fs'
import fc from 'fast-check'
import t from 'tap'
import { serialOf } from '#pki/certificates'
import { generateKey } from '#pki/keys'
import { createRequest } from '#pki/requests'
import { makeCertificate, makeRequest } from '#test/certificates'
import { Clocks } from '#test/clocks'
import { TestCa } from '#test/keys'
import { checkPollEndsWithCaller } from '#test/long-poll'
import { curl, eventually, launch, output, peer, program, run, statusOf } from '#test/processes'
import { damageTo, forAll } from '#test/properties'
import { slowTest } from '#test/slow'

const ca = await TestCa.create(t, { flags: (own) => ['--revoke-unexpected', '--on-change', own.file('on-change')] })
writeFileSync(ca.file('on-change'), '#!/bin/sh\necho >>"$0.runs"\n', { mode: 0o755 })
const certificateIn = (file) => new X509Certificate(readFileSync(file))
const put = (path, body) => fetch(ca.url + path, { method: 'PUT', body })
const secure = (path, ...options) => ['--cacert', ca.caFile, ...options, ca.secureUrl + path]

/** Returns what openssl says of a certificate, with the CRL as it is now. */
async function verifyWithOpenssl(file, env) {
  writeFileSync(ca.file('now.crl'), await curl(`${ca.url}/cas/crl`))
  const options = ['-x509_strict', '-crl_check', '-CAfile', ca.caFile, '-CRLfile', ca.file('now.crl')]
  const { stdout, stderr } = await run('openssl', ['verify', ...options, file], { env })
  return /OK|certificate revoked/.exec(stdout + stderr)?.[0] ?? stderr
}

t.test('the program of --on-change runs after issuing and revoking, and again after a failure', async (t) => {
  const runsReach = (count) => eventually(() => readFileSync(ca.file('on-change.runs')).length === count)
  t.ok(await runsReach(1), "the program was missing when the user's certificate was issued")
  const { file } = await ca.enrol('hooked')
  t.ok(await runsReach(2))
  await ca.caucase('--revoke-crt', file, file)
  t.ok(await runsReach(3))
})

t.test('caucase-probe passes, and the routes describe themselves', async (t) => {
  t.equal((await run(peer('caucase-probe'), [`${ca.url}/`])).status, 0)
  const home = JSON.parse(await curl(ca.url))
  const realm = JSON.parse(await curl(ca.url + home._links.getCASHAL.href))
  t.equal(await curl(ca.url + realm._links.getCACertificate.href), readFileSync(ca.caFile, 'utf8'))
  t.has(realm._actions.createCertificate, { method: 'PUT', href: `${ca.secureUrl}/cas/crt/{+crt_id}`, templated: true })
  t.match(await curl('-i', '-X', 'POST', `${ca.url}/cas/csr`), /^HTTP\/1.1 405.*allow: GET, PUT/s)
})

for (const mode of ['service', 'user']) {
  t.test(`caucase sends, lists, signs, rejects, renews and revokes for a ${mode}`, async (t) => {
    const anyone = (...parameters) => ca.tryCaucase('--mode', mode, ...parameters)
    const user = (...parameters) => ca.asUser('--mode', mode, ...parameters)
    const [good, bad] = await Promise.all(['good', 'bad'].map((name) => makeRequest(ca.home, `${name}-${mode}`)))
    const id = await ca.send(good, '--mode', mode)
    const badId = await ca.send(bad, '--mode', mode)
    t.equal(await ca.send(good, '--mode', mode), id)
    t.match(await anyone('--get-crt', id, good.certFile), { status: 2, stdout: 'still pending' })
    t.match(await user('--list-csr'), new RegExp(`${id} \\| .*good.*${badId} \\| .*bad`, 's'))

    await user('--sign-csr', id, '--reject-csr', badId)
    t.match(await anyone('--get-crt', badId, bad.certFile), { status: 1, stdout: 'rejected' })
    t.match(await anyone('--get-crt', id, good.certFile, '--get-csr', id, ca.file(id)), {
      status: 0,
      stdout: 'manually',
    })
    t.equal(readFileSync(ca.file(id), 'utf8'), good.csr)
    await t.rejects(user('--sign-csr', id), /409/)

    const pair = [good.certFile, good.keyFile]
    const before = certificateIn(good.certFile)
    t.equal((await anyone('--threshold', '100', '--renew-crt', ...pair)).status, 0)
    t.equal(certificateIn(good.certFile).subject, before.subject)
    t.notOk(certificateIn(good.certFile).publicKey.equals(before.publicKey))
    const withCertificate = secure('/cas/csr', '--cert', good.certFile, '--key', good.keyFile)
    t.equal(await statusOf(...withCertificate), mode === 'user' ? 200 : 401, 'only a user may act')

    t.equal((await anyone('--revoke-crt', ...pair, '--update-user')).status, 0)
    const crl = await output('openssl', [
      'crl',
      '-noout',
      '-text',
      '-in',
      ca.file(mode === 'user' ? 'cau.crl.pem' : 'cas.crl.pem'),
    ])
    t.match(crl, certificateIn(good.certFile).serialNumber)
    t.equal(await statusOf(...withCertificate), 401)
    t.match(await anyone('--threshold', '100', '--renew-crt', ...pair), { status: 1, stderr: 'was revoked' })
  })
}

t.test("a user revokes by certificate or by serial, and signs under a template's names", async (t) => {
  const [one, other] = [await ca.enrol('one'), await ca.enrol('other')]
  t.equal(await verifyWithOpenssl(one.certFile), 'OK')
  await ca.asUser('--revoke-other-crt', one.certFile, '--revoke-serial', serialOf(certificateIn(other.certFile)))
  for (const { certFile } of [one, other]) t.equal(await verifyWithOpenssl(certFile), 'certificate revoked')
  await t.rejects(ca.asUser('--revoke-other-crt', one.certFile), /409/)
  t.equal(await ca.send(one), one.id)
  t.match(await curl(`${ca.url}/cas/crt/${one.id}`), /its key was revoked/, 'although it is still expected')

  const template = await makeRequest(ca.home, 'template', {
    extensions: ['subjectAltName=DNS:t.test', 'basicConstraints=CA:TRUE'],
  })
  await ca.asUser('--sign-csr-with', one.id, template.requestFile)
  const signed = new X509Certificate(await curl(`${ca.url}/cas/crt/${one.id}`))
  t.same([signed.subject, signed.subjectAltName, signed.ca], ['CN=template', 'DNS:t.test', false])
  t.ok(signed.publicKey.equals(certificateIn(one.certFile).publicKey))
  const [place] = /http:\S+/.exec(
    await output('openssl', ['x509', '-noout', '-ext', 'crlDistributionPoints'], { input: `${signed}` }),
  )
  t.equal(await curl(place), await curl(`${ca.url}/cas/crl`))
})

t.test('only an expected key is signed at once, under the expected names and while it is expected', async (t) => {
  const expected = await ca.enrol('expected')
  t.match(
    await ca.caucase(
      '--threshold',
      '100',
      '--renew-crt',
      expected.file,
      expected.file,
      '--get-crt',
      expected.id,
      ca.file('again'),
    ),
    'automatically',
  )
  t.match(
    await output('openssl', ['x509', '-noout', '-text', '-in', expected.file]),
    '37476.9000.70.0.0',
    'the mark survives',
  )

  const greedy = await put('/cas/csr', await createRequest(expected.key, { name: 'slapstack ca', hosts: [ca.host] }))
  t.equal(new X509Certificate(await curl(`${ca.url}/cas/crt/${greedy.headers.get('location')}`)).subject, 'CN=expected')
  const asUser = await ca.send(expected, '--mode', 'user')
  t.equal(await statusOf(`${ca.url}/cau/crt/${asUser}`), 404, 'an expected service is no expected user')

  const kept = await ca.enrol('kept')
  writeFileSync(ca.file('services.csr'), kept.csr)
  await eventually(async () => (await verifyWithOpenssl(expected.file)) === 'certificate revoked')
  t.equal(await verifyWithOpenssl(kept.certFile), 'OK')
})

t.test('a client that is no user can neither sign nor renew or revoke for others', async (t) => {
  const [victim, thief] = [await ca.enrol('victim'), await ca.enrol('thief')]
  const forged = await makeCertificate(ca.home, 'forged', { type: 'rsa' })
  const unsigned = JSON.stringify({
    digest: null,
    payload: JSON.stringify({ revoke_crt_pem: readFileSync(victim.certFile, 'utf8') }),
  })
  for (const shown of [[], thief.curl, ['--cert', forged.certFile, '--key', forged.keyFile]]) {
    t.equal(await statusOf(...secure('/cas/crt/revoke', ...shown, '-X', 'PUT', '-d', unsigned)), 401)
    t.equal(await statusOf(...secure(`/cas/crt/${victim.id}`, ...shown, '-X', 'PUT')), 401)
  }
  const script = `
import sys
from caucase import client, utils
from cryptography import x509
url, certificate, key = sys.argv[1:]
certificate, key = utils.getCert(certificate), utils.getKey(key)
for attempt in (lambda c: c.revokeCertificate(certificate, key), lambda c: c.renewCertificate(x509.load_pem_x509_certificate(certificate), utils.load_privatekey(key), 2048)):
  try: attempt(client.CaucaseClient(url))
  except client.CaucaseHTTPError as error: print(error.args[0], error.args[2][:20].decode())`
  const attempt = (path, ...files) => output(peer('python'), ['-c', script, ca.url + path, ...files])
  t.equal(await attempt('/cas', victim.certFile, thief.keyFile), '400 The envelope is not \n'.repeat(2))
  t.equal(await attempt('/cas', forged.certFile, forged.keyFile), '400 This CA did not issu\n'.repeat(2))
  t.equal(await attempt('/cau', thief.certFile, thief.keyFile), '400 This CA did not issu\n'.repeat(2))
  t.equal(await verifyWithOpenssl(victim.certFile), 'OK')
})

t.test('a peer whose clock is a minute behind accepts a new certificate and a new CRL', async (t) => {
  const behind = await Clocks.create(t)
  behind.set(-60_000)
  const [fresh, doomed] = [await ca.enrol('fresh'), await ca.enrol('doomed')]
  await ca.asUser('--revoke-other-crt', doomed.certFile)
  t.equal(await verifyWithOpenssl(fresh.certFile, behind.env), 'OK')
  behind.set(-3_600_000)
  t.match(await verifyWithOpenssl(fresh.certFile, behind.env), 'not yet valid', 'an hour is too much')
})

slowTest(t, 'caucase-updater enrols and renews, after the command has signed for it', async (t) => {
  const command = (...parameters) =>
    run(process.execPath, [
      program,
      'ca',
      ...parameters,
      '--ca-url',
      ca.url,
      '--ca-file',
      ca.caFile,
      '--user-key',
      ca.file('me.pem'),
    ])
  t.match(await command('list'), { status: 1, stderr: 'cannot be read' })
  const waiting = await command('enrol', '--timeout', '1')
  t.match(waiting, { status: 2, stderr: 'me.csr' })
  await ca.asUser('--mode', 'user', '--sign-csr', /Request (\d+)/.exec(waiting.stderr)[1])
  t.match(await command('enrol'), { status: 0, stdout: 'You are a user' })

  const [updated, unwanted] = await Promise.all(['updated', 'unwanted'].map((name) => makeRequest(ca.home, name)))
  const [id, unwantedId] = [await ca.send(updated), await ca.send(unwanted)]
  t.match(JSON.parse((await command('list', '--json')).stdout), [{ id, subject: 'CN=updated' }, { id: unwantedId }])
  t.equal((await command('sign', id)).status + (await command('reject', unwantedId)).status, 0)
  t.equal((await command('list')).stdout, 'No request waits.\n')
  writeFileSync(ca.file('saved.crt'), `\ufeff${readFileSync(ca.caFile, 'utf8').replaceAll('\n', '\r')}`, 'utf16le')
  const saved = ['--ca-url', ca.url, '--ca-file', ca.file('saved.crt'), '--user-key', ca.file('me.pem')]
  t.match(await run(process.execPath, [program, 'ca', 'list', ...saved]), { status: 0 }, 'as an editor saves it')
  t.match(
    await ca.caucase('--user-key', ca.file('me.pem'), '--list-csr'),
    'end of pending',
    'its file suits the stock tool',
  )

  const files = ['--csr', updated.requestFile, '--key', updated.keyFile, '--crt', updated.certFile, '--crl', 'u.crl']
  const options = [
    '--ca-url',
    ca.url,
    '--cas-ca',
    'u-cas.crt',
    '--ca',
    'u-ca.crt',
    '--threshold',
    '100',
    '--on-renew',
    'touch renewed',
  ]
  const updater = launch(peer('caucase-updater'), [...options, ...files], { cwd: ca.home, stdio: 'ignore' })
  t.teardown(() => updater.kill())
  await eventually(() => existsSync(ca.file('renewed')))
  t.not(readFileSync(updated.keyFile, 'utf8'), updated.key)
  t.equal(await verifyWithOpenssl(updated.certFile), 'OK')
  t.equal((await command('revoke', updated.certFile)).status, 0)
  t.equal(await verifyWithOpenssl(updated.certFile), 'certificate revoked')
})

t.test('bad input never gives a 500', async (t) => {
  const csr = await createRequest(await generateKey(), { name: 'fuzz' })
  const envelope = JSON.stringify({
    digest: 'sha256',
    signature: 'AAAA',
    payload: JSON.stringify({ crt_pem: readFileSync(ca.file('victim.crt'), 'utf8'), renew_csr_pem: csr }),
  })
  const body = fc.oneof(damageTo(Buffer.from(csr)), damageTo(Buffer.from(envelope)), fc.json(), fc.uint8Array())
  const path = fc.constantFrom(
    '/cas/csr',
    '/cas/crt/renew',
    '/cau/crt/revoke',
    '/cas/crt/revoke',
    '/cas/crt/1',
    '/v1/certificates',
  )
  await forAll(t, 'any body', [path, body], async (route, bytes) => (await put(route, bytes)).status < 500, 600)
  t.equal((await put('/cas/csr', Buffer.alloc(11_000_000))).status, 413)
})

t.test('a long poll ends when its caller hangs up', async (t) => {
  const { cursor } = await (await fetch(`${ca.url}/v1/revocations`)).json()
  const metrics = () => curl(...secure('/metrics', '--cert', ca.userKey))
  await checkPollEndsWithCaller(t, metrics, [`${ca.url}/v1/revocations?after=${cursor}&wait=60`])
})

t.test('50 requests may wait, and that holds up no expected key; all of it survives kill -9', async (t) => {
  const key = await generateKey()
  const statuses = []
  for (let index = 0; index < 51; index++)
    statuses.push((await put('/cas/csr', await createRequest(key, { name: `${index}` }))).status)
  t.same([statuses[0], statuses.at(-1)], [201, 507])
  const late = await ca.enrol('late')

  await ca.service.stop('SIGKILL')
  await ca.start()
  t.match(await curl(...secure('/metrics', ...late.curl)), 'slapstack_pending_requests{realm="cas"} 50')
  t.equal(await statusOf(...secure('/metrics', '--cert', ca.file('doomed.pem'))), 401)
  t.equal(await verifyWithOpenssl(ca.file('doomed.crt')), 'certificate revoked')
})
