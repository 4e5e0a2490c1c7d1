import { readFileSync } from 'node:fs'
import { join } from 'node:path'
import t from 'tap'
import { CaClient } from '#client/apis/ca'
import { masterKeyFiles } from '#services/master/key-files'
import { ApiCaller } from '#test/api-caller'
import { checkPollEndsWithCaller } from '#test/long-poll'
import { newKey, RELEASE, TestMaster } from '#test/master'
import { eventually, output, peer, statusOf } from '#test/processes'

const master = await TestMaster.create(t)
const computer = await master.addComputer({ partitions: 4000 })

t.test('what was acknowledged survives kill -9, and no partition is given twice', async (t) => {
  const acknowledged = new Map()
  for (let round = 1; round <= 3; round++) {
    const { admin } = master
    async function client(_unused, name) {
      for (let index = 0; index < 40; index++) {
        const root = await admin.request(`${round}-${name}-${index}`, RELEASE)
        acknowledged.set(root.guid, root.directory)
        if (acknowledged.size === round * 200) await master.service.stop('SIGKILL')
      }
    }
    const ends = await Promise.allSettled(Array.from({ length: 16 }, client))
    t.ok(
      ends.some(({ status }) => status === 'rejected'),
      'it died under load',
    )
    await master.start()
  }
  const { items } = await master.admin.get('instances?limit=1000')
  const stored = new Map(items.map(({ guid, directory }) => [guid, directory]))
  t.same(
    [...acknowledged].filter(([guid, directory]) => stored.get(guid) !== directory),
    [],
  )
  t.equal(new Set(stored.values()).size, stored.size)
  t.equal((await master.admin.get(`computers/${computer.id}`)).freePartitions, 4000 - stored.size)
  t.equal((await master.admin.get('users/admin')).usage.instances, stored.size)
})

t.test('a refusal undoes its own change, and not those committed with it', async (t) => {
  const { admin } = master
  const ann = await master.addUser('ann', { quota: { bytes: 100 } })
  await ann.request('web', RELEASE)
  const tooMuch = { state: 'stopped', parameters: { a: 'x'.repeat(100) } }
  const calls = Array.from({ length: 40 }, (_unused, index) =>
    index % 2 ? ann.request('web', RELEASE, tooMuch) : admin.request(`mixed ${index}`, RELEASE),
  )
  const done = (await Promise.allSettled(calls)).flatMap(({ value }) => value ?? [])
  t.equal(done.length, 20)
  for (const { title, guid } of done) t.equal((await admin.root(title)).guid, guid)
  t.has(await ann.get('services/web'), { state: 'started', parameters: {} })
})

t.test('the OpenAPI description is valid, and its schemas fit the replies', async (t) => {
  const { admin } = master
  const description = await admin.get('openapi.json')
  const replies = {}
  for (const path of ['me', 'services', 'instances', 'computers', 'users', 'credentials', 'audit', 'changes']) {
    replies[`/v1/${path}`] = await admin.get(path)
  }
  replies['/v1/services/{title}'] = await admin.get('services/web?owner=ann')
  const check = `
import json, sys, jsonschema, openapi_spec_validator
description, replies = json.load(sys.stdin)
openapi_spec_validator.validate(description)
for path, reply in replies.items():
  jsonschema.validate(reply, description['paths'][path]['get']['responses']['200']['content']['application/json']['schema'])
print(len(replies))`
  t.equal(await output(peer('python'), ['-c', check], { input: JSON.stringify([description, replies]) }), '9\n')
  const operations = Object.values(description.paths).flatMap(Object.values)
  t.same(
    operations.filter(({ summary }) => !summary),
    [],
  )
  t.match(description.paths['/v1/services/{title}'].put.requestBody.content['application/json'].schema, {
    required: ['release'],
  })
})

t.test('the master and the CA serve /health to anyone, and /metrics to those they know', async (t) => {
  const { text } = await master.admin.send('GET', '/metrics')
  t.match(text, /^slapstack_computers\{state="open"\} 1$/m)
  t.match(text, /^slapstack_instances\{state="pending"\} [1-9]/m)
  t.match(
    text,
    /^slapstack_request_duration_seconds_count\{method="PUT",route="\/v1\/services\/:title",status="200"\}/m,
  )

  const caUrl = `https://${master.subnet}.0.1:8891`
  const admin = ['--cert', join(master.dir, 'admin.crt'), '--key', join(master.dir, 'admin.key')]
  const status = (...parameters) => statusOf('--cacert', master.caFile, ...parameters)
  for (const url of [master.url, caUrl]) {
    t.same(
      [await status(`${url}/health`), await status(`${url}/metrics`), await status(...admin, `${url}/metrics`)],
      [200, 401, 200],
    )
  }
  const ca = new ApiCaller({ ...master, url: caUrl }, master.admin.credential)
  const { headers } = await ca.send('PUT', '/cas/csr', (await newKey()).csr)
  t.has(await ca.send('PUT', `/cas/crt/${headers.location}`), { status: 401 }, 'such a certificate cannot sign')
})

t.test('the CA leaves the renewal of what the master ordered to the master', async (t) => {
  const ca = new CaClient(`http://${master.subnet}.0.1:8890`, { ca: { file: master.caFile } })
  t.teardown(() => ca.close())
  const renew = async (key) => ca.renew('cas', masterKeyFiles(master.dir, key), (await newKey()).csr)
  await t.rejects(renew('admin'), { code: 'ORDERED' })
  t.match(await renew('server'), 'BEGIN CERTIFICATE')
})

t.test('a long poll ends when its caller hangs up', async (t) => {
  const { admin, caFile, dir, url } = master
  const metrics = async () => (await admin.send('GET', '/metrics')).text
  const tls = ['--cacert', caFile, '--cert', join(dir, 'admin.crt'), '--key', join(dir, 'admin.key')]
  for (const path of ['changes', 'computers/COMP-1/work']) {
    const { cursor } = await admin.get(path)
    await checkPollEndsWithCaller(t, metrics, [...tls, `${url}/v1/${path}?after=${cursor}&wait=60`])
  }
})

t.test('SIGTERM answers the calls under way, and the log holds no secret', async (t) => {
  const { admin, service } = master
  const { token } = await admin.post('tokens', {})
  await new ApiCaller(master, { token }).request('db', RELEASE, { parameters: { password: 'hunter2' } })
  const { cursor } = await admin.get('changes')
  const watcher = new ApiCaller(master, admin.credential)
  await watcher.get('me')
  const polling = watcher.get(`changes?after=${cursor}&wait=60`)
  await eventually(() => watcher.pool.stats.running === 1 && admin.get('me'))
  t.equal(await service.stop(), 0)
  t.same(await polling, { cursor, items: [] })

  t.match(JSON.parse(service.log.split('\n')[0]), { level: 30, name: 'master' })
  t.notMatch(service.log, new RegExp(`${token}|hunter2`))
  t.notOk(readFileSync(join(master.dir, 'master.sqlite')).includes(token))
})
