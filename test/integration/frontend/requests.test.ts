import { once } from 'node:events'
import { join } from 'node:path'
import t from 'tap'
import { makeCertificate } from '#test/certificates'
import { CADDIES, onEachCaddy, openWebSocket, send, startBackend, TestFrontend, visit } from '#test/frontend'
import { checkout, curl, eventually, output, peer, statusOf } from '#test/processes'
import { freePort } from '#test/scratch'

// ::1 is shared by all tests, so the ports must be free there.
const [port, plainPort] = [await freePort('::1'), await freePort('::1')]
const localPort = await freePort('127.0.0.1')
const parameters = {
  'local-plain-http-port': `${localPort}`,
  'extra-addresses': '::1',
  port: `${port}`,
  plain_http_port: `${plainPort}`,
  'enable-http3': 'true',
  'http3-port': '8443',
}

onEachCaddy(t, parameters, async (t, front, caddy) => {
  const { address } = front.node
  const portFor = (url) => ({ port: url.startsWith('https') ? port : plainPort })
  const get = (url, options) => front.visit(url, { ...portFor(url), ...options })
  const pathAt = async (url) => (await get(url)).seen?.url
  const backend = await startBackend(t)
  const secure = await startBackend(t, {
    name: 'secure',
    tls: await makeCertificate(front.home, 'any', { host: 'any' }),
  })
  const own = await makeCertificate(front.home, 'plain', { host: 'plain.test' })
  const { url } = backend
  await front.sites({
    plain: {
      url,
      'https-only': 'false',
      'server-alias': 'Bücher.test *.wild.test',
      ssl_crt: own.cert,
      ssl_key: own.key,
    },
    below: { url: `${url}/a%2Fb/$1 {env.HOME}/`, 'https-url': `${secure.url}/secure`, 'https-only': 'no' },
    strict: { url, 'default-path': '/start here', 'strict-transport-security': '200', 'enable-http3': 'false' },
    zope: { url, type: 'zope', path: '/erp5/site/', 'virtualhostroot-http-port': '81', 'https-only': 'false' },
    moved: { url: 'http://new.test/x/', 'https-url': 'https://newer.test', type: 'redirect', 'https-only': 'false' },
    sockets: { url, type: 'websocket', 'websocket-path-list': '/ws /with%20space', 'websocket-transparent': 'false' },
    notebook: { url: secure.url, type: 'notebook' },
    edited: { url, 'disabled-cookie-list': 'Coconut Chocolate', 'prefer-gzip-encoding-to-backend': 'true' },
    empty: {},
    down: { url: `http://127.0.0.1:${await freePort('127.0.0.1')}` },
    loop: { url: `https://${address}:${port}` },
  })

  t.test('the node runs the chosen version of Caddy', async (t) => {
    const version = await output(`/proc/${front.pidOf(/^caddy run/)}/exe`, ['version'])
    t.equal(version.startsWith('v2.11'), caddy === CADDIES[1], version)
  })

  t.test('the path and the query arrive as they were sent', async (t) => {
    const paths = ['/a%2Fb%3Fc%25%20?x=%26&y={env.HOME};z', '/%7Benv.HOME%7D/$1/$$', '/caf%C3%A9/%ff', '/a;b=c,d@e:f+g']
    for (const path of paths) {
      t.equal(await pathAt(`https://plain.test${path}`), path)
      t.equal(await pathAt(`http://below.test${path}`), `/a%2Fb/$1%20%7Benv.HOME%7D${path}`)
    }
    t.equal(await pathAt("https://plain.test/Products('a')!*"), "/Products('a')!*")
    t.equal(await pathAt('https://below.test/{env.HOME}%2F'), '/secure/%7Benv.HOME%7D%2F')
    t.equal(await pathAt('https://plain.test/a/b/.././c//d'), '/a/c/d')
    t.equal(await pathAt('https://below.test/../%2e%2E/x'), '/secure/x')
  })

  t.test('the backend learns who came, and nobody can forge that', async (t) => {
    const names = ['X-Forwarded-For', 'X-Real-Ip', 'X_Forwarded_For', 'X-Real_IP', 'Forwarded', 'Remote_User']
    const forged = Object.fromEntries(
      [...names, 'X-Forwarded-Proto', 'X-Forwarded-Host'].map((name) => [name, 'forged']),
    )
    const headers = { ...forged, 'X-Route-Dial': '127.0.0.1:1', 'X-Visit-Scheme': 'http', Connection: 'X-Real-Ip' }
    for (const [to, from] of [
      [address, '127.3.2.1'],
      ['::1', '::1'],
    ]) {
      const { seen } = await visit(to, 'https://below.test:444/', { port, headers, localAddress: from })
      t.match(seen, { name: 'secure' })
      t.has(seen.headers, { 'x-forwarded-for': from, 'x-real-ip': from, host: 'below.test:444' })
      t.has(seen.headers, { 'x-forwarded-proto': 'https', 'x-forwarded-port': `${port}` })
      t.notMatch(JSON.stringify(seen.headers), /forged|accept-encoding/)
    }
  })

  t.test('the backend learns the port at which the visitor came', async (t) => {
    const portAt = async (...given) => (await visit(...given)).seen.headers['x-forwarded-port']
    t.equal(await portAt(address, 'https://plain.test/', { port }), '443', 'a name with no port came through a DNAT')
    t.equal(await portAt(address, 'http://plain.test:443/', { port: plainPort }), `${plainPort}`)
    t.equal(await portAt('127.0.0.1', 'http://plain.test:1234/', { port: localPort }), `${localPort}`)
  })

  t.test("a site's URL opens as it is published", async (t) => {
    const { connection } = await front.site('near', { url, custom_domain: 'near.localhost', 'https-only': 'false' })
    t.equal(await statusOf(connection.url), 200)
  })

  t.test('every spelling of a name is the same site', async (t) => {
    for (const host of ['PLAIN.Test', 'plain.test.', 'plain.test.:80', 'XN--bcher-kva.test', 'a.b.wild.test']) {
      t.match(await get(`https://${host}/`), { seen: { headers: { host } }, certificate: { subject: { CN: 'plain' } } })
    }
    t.match(await get('http://ignored.test/', { path: 'http://plain.test/absolute' }), { seen: { url: '/absolute' } })
    t.match(await get('https://wild.test/'), { status: 404, text: 'No site has this name.' })
  })

  t.test('bodies pass in both directions before they end', async (t) => {
    const streaming = await startBackend(t, {
      async answer(request, response) {
        request.once('data', () => streaming.onFirstPart())
        await once(request, 'end')
        response.writeHead(200, request.url === '/sized' ? { 'content-length': 10 } : {}).write('first')
        streaming.finish = () => response.end('-last')
        return true
      },
    })
    await front.site('stream', { url: streaming.url })
    for (const path of ['/sized', '/chunked']) {
      const request = send(address, `https://stream.test${path}`, { port, method: 'PUT' })
      streaming.onFirstPart = () => request.end(Buffer.alloc(50_000_000))
      request.write(Buffer.alloc(100_000))
      const [response] = await once(request, 'response')
      t.equal(String((await once(response, 'data'))[0]), 'first')
      streaming.finish()
      await once(response.resume(), 'end')
    }
    t.match(await get('https://plain.test/', { method: 'POST', body: 'a=b' }), {
      seen: { method: 'POST', body: 'a=b' },
    })
  })

  t.test('a site redirects as its parameters say', async (t) => {
    const redirection = async (url, method) => {
      const { status, headers } = await get(url, { method })
      return `${status} ${headers.location}`
    }
    t.equal(await redirection('http://strict.test/a%2Fb?{env.HOME}'), '302 https://strict.test/a%2Fb?{env.HOME}')
    t.equal(await redirection(`http://strict.test:${plainPort}/`), `302 https://strict.test:${port}/`)
    t.equal(await redirection('https://strict.test:7/?a'), '301 https://strict.test:7/start%20here?a')
    t.equal(await redirection('http://moved.test/a%20b?c'), '302 http://new.test/x/a%20b?c')
    t.equal(await redirection('https://moved.test//elsewhere.test'), '302 https://newer.test/elsewhere.test')
    t.equal(await redirection('http://strict.test/a', 'HEAD'), '302 https://strict.test/a')
    t.equal(await redirection('http://strict.test/a', 'POST'), '307 https://strict.test/a')
    t.equal(await redirection('https://strict.test/', 'PUT'), '308 https://strict.test/start%20here')
    t.equal(await redirection('https://moved.test/a', 'DELETE'), '307 https://newer.test/a')
  })

  t.test('a site of type zope gets virtual host paths', async (t) => {
    const root = 'erp5/site/VirtualHostRoot'
    t.equal(await pathAt('https://Zope.test:9/a%2Fb?c'), `/VirtualHostBase/https/zope.test:443/${root}/a%2Fb?c`)
    t.equal(await pathAt('http://zope.test/'), `/VirtualHostBase/http/zope.test:81/${root}/`)
  })

  t.test('WebSockets pass on every type', async (t) => {
    const urls = ['sockets.test/ws/1', 'sockets.test/other', 'notebook.test/api/kernels/1/channels', 'strict.test/x']
    const sockets = await Promise.all(urls.map((url) => openWebSocket(t, address, `https://${url}`, { port })))
    for (const socket of sockets) t.ok(await socket.echoes())
    t.same(
      sockets.map(
        ({ seen }) => ['x-real-ip', 'x-forwarded-proto', 'x-forwarded-port'].filter((name) => seen[name]).length,
      ),
      [0, 3, 3, 3],
    )
  })

  t.test("a site's parameters edit its headers", async (t) => {
    const { headers } = await get('https://plain.test/')
    t.has(headers, { server: 'backend', 'alt-svc': 'h3=":8443"; ma=3600' })
    t.match(headers.via, `slapstack-${front.node.guid}`)
    t.notOk(headers['strict-transport-security'])
    t.has((await get('https://strict.test/x')).headers, { 'strict-transport-security': 'max-age=200' })
    t.notOk((await get('https://strict.test/x')).headers['alt-svc'])
    t.notOk((await get('http://strict.test/x')).headers['strict-transport-security'])

    const sent = async (headers) => (await get('https://edited.test/', { headers })).seen.headers
    t.has(await sent({ cookie: 'Coconut=1; Coffee={env.HOME}; Chocolate=2', 'accept-encoding': 'br, gzip' }), {
      cookie: 'Coffee={env.HOME}',
      'accept-encoding': 'gzip',
    })
    t.notOk((await sent({ cookie: 'Coconut=1' })).cookie)
    t.has(await sent({ 'accept-encoding': 'br, gzip;q=0' }), { 'accept-encoding': 'br, gzip;q=0' })
  })

  t.test('HTTP/2 and HTTP/3, also with many handshakes at once', async (t) => {
    const trust = ['--cacert', own.certFile, '--resolve', `plain.test:${port}:${address}`]
    t.equal(await curl(...trust, '-o', '/dev/null', '-w', '%{http_version}', `https://plain.test:${port}/`), '2')
    const script = join(checkout, 'test/support/http3.py')
    t.match(
      await output(peer('python'), [script, address, `${port}`, 'plain.test', own.certFile]),
      /^200\n.*"\/over-quic"/,
    )
    const answers = await Promise.all(Array.from({ length: 100 }, () => get('https://plain.test/')))
    t.same([...new Set(answers.map(({ certificate }) => certificate.subject.CN))], ['plain'])
    t.same([...new Set(answers.map(({ seen }) => seen.url))], ['/'], 'no lookup has gone to the backend')
  })

  t.test("no tenant takes another's visitors, and a rejected change takes none away", async (t) => {
    await front.master.createUser({ name: 'rival' })
    await front.master.changeService('front', { open: true })
    const rival = Object.assign(new TestFrontend(), front, { master: front.master.as('rival') })
    const shop = { url, custom_domain: 'shop.held.test' }
    await front.sites({ shop, rest: { url: secure.url, custom_domain: '*.held.test' } })
    const { errors } = await rival.site('grab', { url, 'server-alias': '*.example.test *.shop.held.test a.held.test' })
    t.match(errors, [/covers the frontend's domain/, /covers a name of another owner/, /lies under a wildcard/])

    t.same((await front.site('shop', { ...shop, 'server-alias': 'plain.test' })).errors, [
      "server-alias 'plain.test' clashes",
    ])
    await front.settled()
    t.match(await get('https://shop.held.test/'), { seen: { name: 'backend' } })
    await front.cluster.json('stop', 'shop')
    const answer = await eventually(async () => {
      const { status, seen } = await get('https://shop.held.test/')
      return seen?.name !== 'backend' && status
    })
    t.equal(answer, 503)
  })

  t.test('a request that leads nowhere says why', async (t) => {
    t.match(await get('https://empty.test/'), { status: 503, text: 'no backend' })
    t.match(await get('https://down.test/'), { status: 503, text: 'cannot be reached' })
    t.match(await get('https://loop.test/'), { status: 508 })
  })
})
