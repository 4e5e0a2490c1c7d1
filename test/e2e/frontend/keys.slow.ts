import { X509Certificate } from 'node:crypto'
import { readFileSync, rmSync, statSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import t from 'tap'
import { pinnedTls } from '#client/apis/ca'
import { endOf } from '#pki/validity'
import { convert, makeCertificate, makeChain, makeRequest } from '#test/certificates'
import { member, TestCluster } from '#test/cluster'
import { eventually, output, peer, run, statusOf } from '#test/processes'
import { filesHolding } from '#test/scratch'

const cluster = await TestCluster.withoutDemo(t, '--nodes', '1')
const file = (name) => join(cluster.home, name)
const params = (...pairs) => pairs.flatMap((pair) => ['--param', pair])
const frontend = await cluster.json('request', 'front', 'builtin:frontend', ...params('domain=example.test'), '--wait')
const request = ['request', 'shop', 'builtin:frontend', '--shared', '--wait']
const site = await cluster.json(...request, ...params('custom_domain=shop.test'))
const node = member(frontend, 'caddy-frontend-1')
const { root, intermediate, leaf } = await makeChain(cluster.home, 'shop.test')
const isServed = async ({ certFile }, host = 'shop.test') =>
  (await run('curl', ['--cacert', certFile, '--resolve', `${host}:4443:${node.address}`, `https://${host}:4443/`]))
    .status === 0
const connectionOnce = (title, check) =>
  eventually(async () => {
    const { connection } = await cluster.json('info', title)
    return check(connection) && connection
  })
const tokens = []

t.test('"site cert" does the whole exchange, and the status shows the date and the warnings', async (t) => {
  t.match(await cluster.run('site', 'cert', 'shop', leaf.certFile), { status: 1, stderr: /Key incorrect/ })
  const first = await cluster.run('site', 'cert', 'shop', leaf.keyFile, leaf.certFile, '--json')
  t.match(first, { status: 0, stderr: /^Warning: The intermediate certificate .* is missing/ })
  const { tokenFile } = JSON.parse(first.stdout)
  t.same(
    [tokenFile, join(tokenFile, '..')].map((path) => statSync(path).mode & 0o777),
    [0o600, 0o700],
  )
  tokens.push(readFileSync(tokenFile, 'utf8').trim())
  t.match(await connectionOnce('shop', (found) => found['warning-list']), {
    'certificate-expires-at': new Date(endOf(new X509Certificate(leaf.cert))).toISOString(),
    'warning-list': /is missing/,
  })

  const pair = ['-in', leaf.certFile, '-inkey', leaf.keyFile, '-certfile', intermediate.certFile]
  await convert(cluster.home, 'shop.pfx', 'pkcs12', '-export', ...pair, '-passout', 'pass:sésame')
  writeFileSync(file('passphrase'), '\ufeffsésame\r\n', 'utf16le')
  t.match(await cluster.run('site', 'cert', 'shop', file('shop.pfx')), { status: 1, stderr: '--passphrase-file' })
  t.match(await cluster.json('site', 'cert', 'shop', file('shop.pfx'), '--passphrase-file', file('passphrase')), {
    warnings: [],
  })
  t.ok(await eventually(() => isServed(root)))
  await connectionOnce('shop', (found) => !found['warning-list'])

  await cluster.json(...request, ...params('custom_domain=shop.test', 'server-alias=www.shop.test'))
  t.match(
    (await connectionOnce('shop', (found) => found['warning-list']))['warning-list'],
    'does not cover www.shop.test',
  )
})

t.test('a frontend takes a certificate for all its sites, and warns before it ends', async (t) => {
  const shared = await makeCertificate(cluster.home, 'shared', { host: '*.example.test', days: 10 })
  await cluster.json('site', 'cert', 'front', shared.certFile, shared.keyFile)
  t.match(await connectionOnce('front', (found) => found['master-certificate-expires-at']), {
    'warning-list': /expires on/,
  })
  t.ok(await eventually(() => isServed(shared, 'any.example.test')))
})

t.test('the owner replaces a lost token, and a stopped site keeps its key', async (t) => {
  rmSync(join(cluster.directory, 'upload-tokens'), { recursive: true })
  const upload = (...flags) =>
    cluster.run('site', 'cert', 'shop', leaf.certFile, intermediate.certFile, leaf.keyFile, ...flags)
  t.match(await upload(), { status: 1, stderr: /Already exists.*site reset-token/ })
  writeFileSync(file('old-token'), tokens[0])
  t.equal((await upload('--token-file', file('old-token'))).status, 0)

  const { tokenFile } = await cluster.json('site', 'reset-token', 'shop')
  tokens.push(readFileSync(tokenFile, 'utf8').trim())
  t.match(await upload('--token-file', file('old-token')), { status: 1, stderr: 'Wrong token' })
  t.equal((await upload()).status, 0)
  t.match((await cluster.json('info', 'shop')).parameters, {
    custom_domain: 'shop.test',
    'key-token-sha256': /^[0-9a-f]{64}$/,
  })

  await cluster.json('stop', 'shop', '--wait')
  const reservations = readFileSync(join(member(frontend, 'kedifa').directory, 'etc/reservations.json'), 'utf8')
  t.match(reservations, site.instances[0].guid)
  await cluster.json('start', 'shop', '--wait')
  t.ok(await isServed(root))
})

t.test("neither a key nor a token is in the master's database or in any log", async (t) => {
  const secrets = [...tokens, leaf.key.split('\n')[2], Buffer.from(leaf.key.split('\n')[2], 'base64')]
  const filesWithSecrets = filesHolding(cluster.directory, secrets)
  const isAllowed = (path) => path.startsWith(join(node.directory, 'srv/frontend/')) || path.includes('/upload-tokens/')
  t.ok(filesWithSecrets.filter(isAllowed).length >= 2, "the search finds the node's copy and the owner's token")
  t.same(
    filesWithSecrets.filter((path) => !isAllowed(path)),
    [],
  )
  t.notMatch(cluster.output, tokens[1])
})

t.test('only the published CA is trusted', async (t) => {
  const fingerprints = site.connection['kedifa-ca-sha256'].split(' ')
  await t.rejects(pinnedTls(cluster.facts.caUrl, fingerprints), /is not the one that the frontend published/)
})

t.test(
  "an unexpected request waits, and with automatic signing off so does the node's, until a person signs",
  async (t) => {
    const caUrl = frontend.connection['kedifa-caucase-url']
    const caucase = (...parameters) =>
      output(peer('caucase'), ['--ca-url', caUrl, ...parameters], { cwd: cluster.home })
    const unexpected = await makeRequest(cluster.home, 'unexpected', { subject: `/CN=${node.guid}` })
    for (const mode of ['service', 'user']) {
      const [id] = (await caucase('--mode', mode, '--send-csr', unexpected.requestFile)).split(' ')
      t.equal(await statusOf(`${caUrl}/${mode === 'user' ? 'cau' : 'cas'}/crt/${id}`), 404)
    }

    await cluster.json(
      'request',
      'front',
      'builtin:frontend',
      ...params('domain=example.test', 'automatic-internal-kedifa-caucase-csr=false'),
    )
    const { userKey } = await cluster.json('ca', 'enrol', '--frontend', 'front')
    const pending = await eventually(async () => {
      const list = await cluster.json('ca', 'list', '--frontend', 'front')
      return list.length === 2 && list
    })
    t.match(pending, [{ publishedBy: null }, { publishedBy: 'caddy-frontend-1', subject: `CN=${node.guid}` }])
    await cluster.json('instance', 'bang', node.guid)
    await eventually(async () =>
      member(await cluster.json('info', 'front'), node.title).message.includes(`slapstack ca sign ${pending[1].id}`),
    )
    t.ok(await isServed(root), 'the node serves what it has')

    const renewed = await makeCertificate(cluster.home, 'renewed', { host: 'shop.test' })
    await cluster.json('site', 'cert', 'shop', renewed.certFile, renewed.keyFile)
    t.notOk(await isServed(renewed))
    await cluster.json('ca', 'reject', pending[0].id, '--frontend', 'front')
    await caucase('--user-key', userKey, '--sign-csr', pending[1].id)
    t.ok(await eventually(() => isServed(renewed)))

    await cluster.json(
      'ca',
      'revoke',
      join(member(frontend, 'kedifa').directory, 'srv/kedifa/server.crt'),
      '--frontend',
      'front',
    )
    const refused = await cluster.run('site', 'cert', 'shop', renewed.certFile, renewed.keyFile)
    t.match(refused, { status: 1, stderr: 'certificate revoked' }, 'nothing is sent to a KeDiFa that was revoked')
  },
)
