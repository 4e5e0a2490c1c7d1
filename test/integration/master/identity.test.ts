import { X509Certificate } from 'node:crypto'
import { readFileSync } from 'node:fs'
import { join } from 'node:path'
import t from 'tap'
import { createRequest } from '#pki/requests'
import { DAY, HOUR } from '#runtime/time'
import { deleteExpired } from '#services/master/housekeeping'
import { THE_MASTER } from '#services/master/store/callers'
import { ApiCaller, loadDictionary } from '#test/api-caller'
import { backdated } from '#test/backdated'
import { makeCertificate } from '#test/certificates'
import { InProcessMaster } from '#test/in-process-master'
import { newKey, RELEASE } from '#test/master'
import { curl } from '#test/processes'

const master = await InProcessMaster.create(t)
const { admin } = master
const computer = await master.addComputer({ partitions: 20 })
const REFUSED = { message: /unknown, revoked or expired/ }
const enrolmentToken = async (holder = {}) => (await admin.post('enrolment-tokens', holder)).token
const certificateOf = async (holder) =>
  (await admin.get(`credentials?holder=${holder}`)).items.find(({ kind }) => kind === 'certificate')

async function after(ms, work) {
  master.elapsedMs += ms
  try {
    return await work()
  } finally {
    master.elapsedMs -= ms
  }
}

t.test('plain curl works with an API token, until it expires or is revoked', async (t) => {
  const ann = await master.addUser('ann')
  const { token, id } = await ann.post('tokens', { name: 'ci', days: 2 })
  const options = ['--cacert', master.caFile, '-H', `Authorization: Bearer ${token}`]
  const body = ['-X', 'PUT', '-d', `{"release": "${RELEASE}"}`]
  t.has(JSON.parse(await curl(...options, ...body, `${master.url}/v1/services/web`)), { title: 'web' })
  t.notMatch(JSON.stringify(await admin.get('credentials')), token)

  const script = new ApiCaller(master, { token })
  await after(2 * DAY, () => t.rejects(script.get('me'), REFUSED))
  const { cursor } = await script.get('changes')
  const polling = t.rejects(script.get(`changes?after=${cursor}&wait=60`), { status: 401 }, 'a poll under way ends')
  await script.get('me')
  await ann.delete(`credentials/${id}`)
  await polling
  await t.rejects(script.get('me'), REFUSED)
})

t.test('an enrolment token works once, for an hour, and for what it names', async (t) => {
  const token = await enrolmentToken({ user: 'ann' })
  const { csr } = await newKey()
  await t.rejects(new ApiCaller(master, { token }).get('me'), REFUSED, 'it is no API token')
  await t.rejects(master.enrol(token, 'computer', 'x'), { code: 'BAD_TOKEN' })
  await t.rejects(admin.post('enrolments', { token, kind: 'user', csr: csr.slice(0, 99) }), { code: 'BAD_CSR' })
  await after(HOUR, () => t.rejects(master.enrol(token, 'user'), { code: 'BAD_TOKEN' }))

  const race = await Promise.allSettled([1, 2, 3].map(() => master.enrol(token, 'user')))
  t.same(
    race.flatMap(({ value }) => value?.name ?? []),
    ['ann'],
  )
  await t.rejects(master.enrol(await enrolmentToken(), 'user'), { code: 'BAD_TOKEN' })
  const { title } = await admin.get(`computers/${computer.id}`)
  await t.rejects(master.enrol(await enrolmentToken(), 'computer', title), { code: 'CERTIFICATE_ACTIVE' })

  const replayed = await createRequest(admin.credential.key, { name: 'admin' })
  const stolen = { token: await enrolmentToken({ user: 'ann' }), kind: 'user', csr: replayed }
  await t.rejects(admin.post('enrolments', stolen), { code: 'KEY_IN_USE' })
})

t.test('a name in a certificate proves nothing', async (t) => {
  const forged = await makeCertificate(master.home, 'USER-1')
  const read = (name) => readFileSync(join(master.dir, name), 'utf8')
  await t.rejects(new ApiCaller(master, forged).get('me'), { status: 401 })
  await t.rejects(new ApiCaller(master, { key: read('server.key'), cert: read('server.crt') }).get('me'), REFUSED)
  t.has(await new ApiCaller(master).send('GET', '/v1/me', undefined, { 'remote-user': 'admin' }), {
    status: 401,
    headers: { 'www-authenticate': 'Bearer' },
  })
})

t.test('a renewal keeps the key, and one revocation ends all its certificates', async (t) => {
  await admin.post('users', { name: 'bob' })
  const bob = await master.enrol(await enrolmentToken({ user: 'bob' }), 'user')
  const { key } = bob.credential
  await t.rejects(bob.post('certificates', { csr: (await newKey()).csr }), { code: 'OTHER_KEY' })
  const { certificate } = await bob.post('certificates', { csr: await createRequest(key, { name: 'USER-1' }) })
  t.equal(new X509Certificate(certificate).subject, `CN=${bob.id}`)
  const renewed = new ApiCaller(master, { key, cert: certificate })
  t.has(await renewed.get('me'), { name: 'bob' })
  await after(94 * DAY, () => t.rejects(renewed.get('me'), REFUSED))
  const csr = await createRequest(key, { name: 'bob' })
  await after(94 * DAY, () => t.rejects(renewed.post('certificates', { csr }), REFUSED))

  await admin.delete(`credentials/${(await certificateOf('bob')).id}`)
  for (const actor of [bob, renewed]) await t.rejects(actor.get('me'), REFUSED, 'on an open connection too')
})

t.test("a computer's expired certificate is good for its renewal alone, until it is revoked", async (t) => {
  const sleeper = await master.addComputer({ partitions: 1, releases: [] })
  const csr = await createRequest(sleeper.credential.key, { name: 'computer' })
  await after(100 * DAY, async () => {
    await t.rejects(sleeper.get('me'), REFUSED)
    const { certificate } = await sleeper.post('certificates', { csr })
    t.equal(new X509Certificate(certificate).subject, `CN=${sleeper.id}`)
  })
  await admin.delete(`credentials/${(await certificateOf(sleeper.id)).id}`)
  await after(100 * DAY, () => t.rejects(sleeper.post('certificates', { csr }), REFUSED))
})

t.test("a stock client's certificate lasts while it is used", async (t) => {
  const headers = { 'x-access-token': await enrolmentToken({ user: 'bob' }) }
  const { key, certificate } = JSON.parse((await admin.send('POST', '/Person_getCertificate', '', headers)).text)
  t.has(await new ApiCaller(master, { key, cert: certificate }).get('me'), { name: 'bob' })
  const stock = new ApiCaller(master, { key, cert: await backdated(join(master.home, 'ca'), key, 100) })
  for (const days of [80, 160]) t.has(await after(days * DAY, () => stock.get('me')), { name: 'bob' })
  await after(260 * DAY, () => t.rejects(stock.get('me'), { status: 401, detail: /expired on/ }))
})

t.test("revoking a computer ends its instances' keys too, and has them deployed again", async (t) => {
  const lost = await master.addComputer()
  const root = await admin.request('exposed', RELEASE, { sla: { computer_guid: lost.id } })
  const address = { computer_id: lost.id, computer_partition_id: 'slappart0' }
  const fetchPair = async () => loadDictionary((await lost.slap('getComputerPartitionCertificate', address)).text)
  const [pair, again] = await Promise.all([fetchPair(), fetchPair()])
  t.same(again, pair, 'a stock node gets the same key each time')
  const instance = new ApiCaller(master, { key: pair.key, cert: pair.certificate })
  t.has(await instance.get('me'), { id: root.guid, role: 'instance' })

  t.has(await admin.slap('generateComputerCertificate', { computer_id: lost.id }), { status: 404 })
  const successor = await master.enrol(await enrolmentToken({ computer: lost.id }), 'computer')
  t.equal(successor.id, lost.id)
  for (const actor of [lost, instance]) await t.rejects(actor.get('me'), REFUSED)
  t.ok((await admin.root('exposed')).revision > root.revision)
  await admin.patch(`computers/${lost.id}`, { open: false })
})

t.test('quotas count whole trees, refuse only growth, and are given back', async (t) => {
  const eve = await master.addUser('eve', { quota: { instances: 2, shared: 1, bytes: 100 } })
  const OVER = { status: 403, code: 'QUOTA_EXCEEDED' }
  const root = await eve.request('web', RELEASE)
  const itself = await master.asInstance(root)
  const inner = await itself.put(`instances/${root.guid}/children/one`, { release: RELEASE })
  await t.rejects(itself.put(`instances/${root.guid}/children/two`, { release: RELEASE }), OVER)
  await t.rejects(eve.request('web', RELEASE, { parameters: { a: 'é'.repeat(50) } }), OVER)
  const sites = await Promise.allSettled(['a', 'b', 'c'].map((title) => eve.request(title, RELEASE, { shared: true })))
  t.same(sites.map(({ status }) => status).sort(), ['fulfilled', 'rejected', 'rejected'])
  t.same((await eve.get('users/eve')).usage, { instances: 2, shared: 1, bytes: 12 })

  await admin.patch('users/eve', { quota: { instances: 0 } })
  await eve.patch('services/web', { state: 'stopped' })
  await t.rejects(admin.delete('users/eve'), { code: 'USER_IN_USE' })
  for (const { title } of (await admin.get('services?owner=eve')).items)
    await admin.delete(`services/${title}?owner=eve`)
  for (const instance of [root, inner]) await master.report(instance)
  t.same((await eve.get('users/eve')).usage, { instances: 0, shared: 0, bytes: 0 })
  await t.rejects(itself.get('me'), REFUSED)
  await admin.delete('users/eve')
  await t.rejects(eve.get('me'), REFUSED)
})

t.test('the audit trail says who changed what, and holds no values', async (t) => {
  const kim = await master.addUser('kim')
  const { cursor } = await kim.get('changes')
  const feed = kim.get(`changes?after=${cursor}&wait=60`)
  await admin.request('not hers', RELEASE)
  const root = await kim.request('db', RELEASE, { parameters: { password: 'first secret' } })
  t.match((await feed).items, [{ action: 'instance.created', title: 'db' }])

  await admin.put('services/db?owner=kim', { release: RELEASE, parameters: { password: 'second secret' } })
  await master.report(root, { connection: { url: 'third secret' } })
  t.match((await kim.get(`audit?subject=${root.guid}`)).items, [
    { actor: 'admin', action: 'instance.changed', detail: 'parameters "password"' },
    { actor: 'kim', action: 'instance.created' },
  ])
  const { items } = await kim.get(`changes?after=${cursor}`)
  t.same(
    items.map(({ action }) => action),
    ['instance.created', 'instance.changed', 'instance.published', 'instance.reported'],
  )
  t.notMatch(JSON.stringify(await admin.get('changes?after=0')), 'secret')

  await after(8 * DAY, () => master.service.store.write(THE_MASTER, deleteExpired))
  await t.rejects(kim.get(`changes?after=${cursor}`), { status: 410 })
  t.equal((await kim.get(`audit?subject=${root.guid}`)).items.length, 2, 'it outlasts the feed')
})

t.test('failed authentication is limited by address, and good credentials still pass', async (t) => {
  const localAddress = `${master.subnet}.9.9`
  const guesser = new ApiCaller(master, { token: 'guess', localAddress })
  const replies = []
  for (let attempt = 0; attempt < 21; attempt++) replies.push(await guesser.send('GET', '/v1/me'))
  t.same(
    replies.map(({ status }) => status),
    [...Array(20).fill(401), 429],
  )
  t.ok(replies[20].headers['retry-after'] > 0)
  t.has(await guesser.send('POST', '/Person_getCertificate', '', { 'x-access-token': 'guess' }), { status: 429 })
  t.has(await new ApiCaller(master, { ...admin.credential, localAddress }).get('me'), { name: 'admin' })
  const { token } = await admin.post('tokens', {})
  t.has(
    await new ApiCaller(master, { token, localAddress }).get('me'),
    { name: 'admin' },
    'one stale token locks nobody out',
  )
})

t.test('after 20 wrong guesses, an address cannot find out whether a new secret is right', async (t) => {
  const localAddress = `${master.subnet}.9.10`
  const withToken = (token, address = localAddress) => new ApiCaller(master, { token, localAddress: address })
  const inUse = await admin.post('tokens', {})
  const unused = await admin.post('tokens', {})
  const neighbour = withToken(inUse.token)
  const firstCalls = await Promise.all(Array.from({ length: 30 }, () => neighbour.send('GET', '/v1/me')))
  t.same(new Set(firstCalls.map(({ status }) => status)), new Set([200]), 'a burst with a good token is no guess')

  const guesses = await Promise.all(
    Array.from({ length: 30 }, (_unused, n) => withToken(`guess${n}`).send('GET', '/v1/me')),
  )
  t.equal(guesses.filter(({ text }) => text.includes('was not checked')).length, 10, 'also when they come at once')

  const notChecked = { status: 429, text: /was not checked/ }
  const right = await withToken(unused.token).send('GET', '/v1/me')
  t.match(right, notChecked)
  t.ok(right.headers['retry-after'] > 0)
  const anonymous = new ApiCaller(master, { localAddress })
  const { token } = await admin.post('enrolment-tokens', { user: 'admin' })
  await t.rejects(anonymous.post('sessions', { token: unused.token }), { status: 429 })
  await t.rejects(anonymous.post('enrolments', { token, kind: 'user', csr: (await newKey()).csr }), { status: 429 })
  t.match(await anonymous.send('POST', '/Person_getCertificate', '', { 'x-access-token': token }), notChecked)

  t.has(await neighbour.get('me'), { name: 'admin' }, 'a token that was in use there still passes')
  t.has(await new ApiCaller(master, { ...admin.credential, localAddress }).get('me'), { name: 'admin' })
  t.has(await withToken(unused.token, `${master.subnet}.9.11`).get('me'), { name: 'admin' })
})

t.test('the first administrator cannot be lost', async (t) => {
  await t.rejects(admin.patch('users/admin', { role: 'user' }), { code: 'FIRST_ADMIN' })
  await t.rejects(admin.delete('users/admin'), { code: 'FIRST_ADMIN' })
  await admin.delete(`credentials/${(await certificateOf('admin')).id}`)
  await master.service.stop()
  await master.start()
  t.has(await master.admin.get('me'), { name: 'admin' })
  await t.rejects(admin.get('me'), REFUSED)
})
