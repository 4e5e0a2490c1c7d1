import { X509Certificate } from 'node:crypto'
import { once } from 'node:events'
import { readdirSync, readFileSync, statSync, writeFileSync } from 'node:fs'
import { createServer } from 'node:http'
import { join } from 'node:path'
import t from 'tap'
import { fingerprintOf } from '#pki/trust'
import { makeCertificate, makeChain } from '#test/certificates'
import { member, TestCluster } from '#test/cluster'
import { curl, eventually, launch, parentOf, peer, processesIn, run, statusOf } from '#test/processes'

const cluster = await TestCluster.withoutDemo(t)
const file = (name) => join(cluster.home, name)

/** As its users do, it requests again until the key is published. */
const connectionOf = (key, ...request) =>
  cluster.console(`
import time
from slapos.slap import NotFoundError, ResourceNotReady
for attempt in range(600):
  try:
    instance = request(${request.join(', ')})
    instance.getConnectionParameter('${key}')
    result = instance.getConnectionParameterDict()
    break
  except (NotFoundError, ResourceNotReady):
    time.sleep(0.1)
`)

const hello = await connectionOf('url', '"builtin:hello"', '"my hello"', '{"name": "<stock> & é"}')
const firstAnswer = await curl(hello.url)
await connectionOf('master-key-upload-url', '"builtin:frontend"', '"front"', '{"domain": "example.test"}')
const site = await connectionOf(
  'key-upload-url',
  '"builtin:frontend"',
  '"site"',
  `{"url": "${hello.url}"}`,
  'shared=True',
)
const frontend = await cluster.json('info', 'front')
const node = member(frontend, 'caddy-frontend-1')
const visit = (host, path = '/') => ['--resolve', `${host}:4443:${node.address}`, `https://${host}:4443${path}`]
const trusted = ['--cacert', file('ca.crt'), '--crlfile', file('ca.crl')]
const upload = (url, name) =>
  curl(...trusted, '-w', '%{http_code}', '-X', 'PUT', '--data-binary', `@${file(name)}`, url)
const { root, intermediate, leaf } = await makeChain(cluster.home, site.domain, 'rsa')
let token: string

t.test('the stock console requests hello, and its URL answers as soon as it is published', async (t) => {
  t.equal(firstAnswer, 'Hello, <stock> & é')
  const [root] = (await cluster.json('info', 'my hello')).instances
  const service = processesIn(root.directory).find(({ command }) => command.includes('server.mjs'))
  t.match(readFileSync(`/proc/${parentOf(parentOf(service.pid))}/cmdline`, 'utf8'), 'supervisord')
})

t.test('curl uploads a certificate to KeDiFa, and Caddy serves the site with it', async (t) => {
  const options = [
    '--ca-url',
    site['kedifa-caucase-url'],
    '--cas-ca',
    file('cas.crt'),
    '--ca',
    file('ca.crt'),
    '--crl',
    file('ca.crl'),
  ]
  const updater = launch(peer('caucase-updater'), options, { stdio: 'ignore' })
  t.teardown(() => updater.kill())
  await eventually(() => readFileSync(file('ca.crl'), 'utf8').includes('END X509 CRL'))
  t.equal(fingerprintOf(new X509Certificate(readFileSync(file('ca.crt')))), site['kedifa-ca-sha256'])

  t.match(site, { domain: /^softinst\d+\.example\.test$/, secure_access: `https://${site.domain}` })
  t.equal(await curl('--insecure', ...visit(site.domain)), 'Hello, <stock> & é', 'served at once, with the fallback')
  t.equal((await run('curl', ['--cacert', root.certFile, ...visit(site.domain)])).status, 60)

  token = await curl(...trusted, '--fail', '-X', 'GET', site['key-generate-auth-url'])
  t.match(token, /^[a-z0-9]{32}$/)
  writeFileSync(file('bundle.pem'), leaf.cert + leaf.key + intermediate.cert)
  t.equal(await upload(site['key-upload-url'] + token, 'bundle.pem'), '201')
  t.equal(await eventually(() => curl('--cacert', root.certFile, ...visit(site.domain))), 'Hello, <stock> & é')
})

t.test('a refused upload leaves the certificate in service', async (t) => {
  t.equal(await statusOf(...trusted, site['key-generate-auth-url']), 403)
  t.match(await upload(`${site['key-upload-url']}wrong`, 'bundle.pem'), /401$/)
  writeFileSync(file('other.pem'), leaf.cert + intermediate.key)
  t.match(await upload(site['key-upload-url'] + token, 'other.pem'), /^Key and certificate do not match.*422$/s)
  t.equal(await statusOf(...trusted, site['key-upload-url'] + token), 401, 'a token allows no download')
  t.equal(await statusOf('--cacert', root.certFile, ...visit(site.domain)), 200)
})

t.test("neither the key nor the token reaches the master, a log or KeDiFa's disk in clear", async (t) => {
  const secrets = [token, leaf.key.split('\n')[5]]
  const holders = readdirSync(cluster.directory, { recursive: true })
    .map((name) => join(cluster.directory, name))
    .filter((path) => statSync(path).isFile() && secrets.some((secret) => readFileSync(path).includes(secret)))
  t.ok(holders.length > 0, 'the search finds the copy that Caddy is served from')
  t.same(
    holders.filter((path) => !path.startsWith(join(node.directory, 'srv/frontend/frontend.sqlite'))),
    [],
  )
  t.equal(await statusOf('--insecure', `https://${node.address}:7880/?server_name=${site.domain}`), 401)
})

t.test("KeDiFa and the node's router serve /health and /metrics", async (t) => {
  const kedifa = new URL(site['key-upload-url']).origin
  const member = ['crt', 'key'].map((type) => join(node.directory, `srv/frontend/member.${type}`))
  t.equal(await statusOf(...trusted, `${kedifa}/health`), 200)
  const metrics = await curl(...trusted, '--cert', member[0], '--key', member[1], `${kedifa}/metrics`)
  t.match(metrics, 'slapstack_request_duration_seconds_count{method="PUT"')
  t.notMatch(metrics, token)
  const onSocket = ['-s', '--unix-socket', 'router.sock', 'http://router/metrics']
  const { stdout } = await run('curl', onSocket, { cwd: join(node.directory, 'srv/frontend') })
  t.match(stdout, 'slapstack_sites{state="served"} 1')
})

t.test('requests reach the backend intact', async (t) => {
  const backend = createServer(async (request, response) => {
    const body = Buffer.concat(await request.toArray())
    response.end(
      JSON.stringify({ method: request.method, url: request.url, headers: request.headers, size: body.length }),
    )
  }).listen(0, '127.0.0.1')
  await once(backend, 'listening')
  t.teardown(() => backend.close())
  const url = `http://127.0.0.1:${backend.address().port}/base/{env.HOME}/$1`
  await cluster.json(
    'request',
    'echo',
    'builtin:frontend',
    '--shared',
    '--wait',
    '--param',
    `url=${url}`,
    '--param',
    'custom_domain=Echo.Test.',
  )

  writeFileSync(file('body'), Buffer.alloc(3_000_000))
  const forged = [
    '-H',
    'X-Forwarded-For: 127.9.9.9',
    '-H',
    'X-Real-Ip: 127.9.9.9',
    '-H',
    'X-Route-Dial: 127.0.0.1:1',
    '-H',
    'Cookie: a=b',
  ]
  for (const version of ['--http1.1', '--http2']) {
    const path = '/a%2Fb/%7Benv.HOME%7D?q={env.HOME}&x=%20'
    const seen = JSON.parse(
      await curl('-k', version, ...forged, '--data-binary', `@${file('body')}`, ...visit('ECHO.test', path)),
    )
    t.has(seen, { method: 'POST', url: `/base/%7Benv.HOME%7D/$1${path}`, size: 3_000_000 }, version)
    t.has(seen.headers, {
      'x-forwarded-for': '127.0.0.1',
      'x-real-ip': '127.0.0.1',
      'x-forwarded-proto': 'https',
      cookie: 'a=b',
    })
  }

  const redirect = await curl(
    '-w',
    '%{http_code} %{redirect_url}',
    '-H',
    'Host: echo.test',
    `http://${node.address}:8080/a%2Fb?c`,
  )
  t.equal(redirect, '302 https://echo.test/a%2Fb?c')
  t.equal(await statusOf('-k', ...visit('unknown.test')), 404)
})

t.test("a site without an upload gets the frontend's certificate, never another site's", async (t) => {
  t.notMatch((await run('curl', ['-kv', ...visit('echo.test')])).stderr, 'CN=leaf')
  const shared = await makeCertificate(cluster.home, 'shared', { host: 'echo.test' })
  writeFileSync(file('shared.pem'), shared.key + shared.cert)
  const masterToken = await curl(...trusted, frontend.connection['master-key-generate-auth-url'])
  t.equal(await upload(frontend.connection['master-key-upload-url'] + masterToken, 'shared.pem'), '201')
  t.ok(await eventually(() => statusOf('--cacert', shared.certFile, ...visit('echo.test'))))
  t.equal(await statusOf('--cacert', root.certFile, ...visit(site.domain)), 200)
})

t.test('a bad site is rejected alone, and served once it is corrected', async (t) => {
  const request = (...parameters) =>
    cluster.run(
      'request',
      'bad',
      'builtin:frontend',
      '--shared',
      '--wait',
      '--json',
      ...parameters.flatMap((p) => ['--param', p]),
    )
  const rejected = await request('url=ftp://nowhere', 'custom_domain=echo.test')
  t.match(rejected, { status: 1, stderr: 'The site is rejected' })
  t.same(JSON.parse(JSON.parse(rejected.stdout).connection['request-error-list']), [
    "custom_domain 'echo.test' clashes",
    "slave url 'ftp://nowhere' invalid",
  ])
  t.equal(await statusOf('-k', ...visit(site.domain)), 200)

  t.equal((await request(`url=https://${node.address}:4443`, 'custom_domain=loop.test')).status, 0)
  t.equal(await statusOf('-k', ...visit('loop.test')), 508, 'a backend that leads back is cut off')
  await cluster.json('stop', 'bad', '--wait')
  t.equal(await statusOf('-k', ...visit('loop.test')), 404)
})

t.test('with KeDiFa paused, a restarted node still serves the certificate', async (t) => {
  const paused = processesIn(member(frontend, 'kedifa').directory)
  for (const { pid } of paused) process.kill(pid, 'SIGSTOP')
  t.teardown(() => {
    for (const { pid } of paused) process.kill(pid, 'SIGCONT')
  })
  for (const { pid } of processesIn(node.directory)) process.kill(pid, 'SIGKILL')
  t.equal(
    await eventually(() => curl('--fail', '--cacert', root.certFile, ...visit(site.domain))),
    'Hello, <stock> & é',
  )
})
