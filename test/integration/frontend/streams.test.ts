import { once } from 'node:events'
import { connect, createSecureServer, createServer } from 'node:http2'
import { text } from 'node:stream/consumers'
import t from 'tap'
import { makeCertificate } from '#test/certificates'
import { openWebSocket, send, startBackend } from '#test/frontend'
import { onNodeWithEachCaddy } from '#test/frontend-node'
import { eventually } from '#test/processes'

/**
 * Starts a backend that speaks only HTTP/2. It echoes each message as it comes, and ends with trailers, as gRPC does.
 */
async function startGrpc(t, tls) {
  const backend = { health: 200, checks: 0 }
  const server = tls ? createSecureServer(tls) : createServer()
  server.on('stream', (stream, { ':path': path }) => {
    stream.on('error', () => undefined)
    const head = { ':status': 200, 'content-type': 'application/grpc' }
    if (path === '/health') {
      backend.checks += 1
      return stream.respond({ ':status': backend.health }, { endStream: true })
    }
    if (path === '/missing') return stream.respond({ ...head, 'grpc-status': '12' }, { endStream: true })
    stream.respond(head, { waitForTrailers: true })
    stream.on('wantTrailers', () => stream.sendTrailers({ 'grpc-status': '0' })).pipe(stream)
  })
  await once(server.listen(0, '127.0.0.1'), 'listening')
  t.teardown(() => server.close())
  return Object.assign(backend, { netloc: `127.0.0.1:${server.address().port}` })
}

onNodeWithEachCaddy(t, {}, async (t, node) => {
  const { address } = node
  const certificate = await makeCertificate(node.home, 'backend', { host: 'backend.test' })
  const { key, cert } = certificate
  const session = connect(`https://${address}:4443`, { servername: 'grpc.test', rejectUnauthorized: false })
  t.teardown(() => session.destroy())
  function call(name, path) {
    const headers = { 'content-type': 'application/grpc', te: 'trailers' }
    return session.request({ ':method': 'POST', ':authority': `${name}.test`, ':path': path, ...headers })
  }
  const [clear, secure] = [await startGrpc(t), await startGrpc(t, { key, cert })]

  t.test('gRPC passes in both directions, with its trailers', async (t) => {
    const sites = {
      grpc: { url: `h2c://${clear.netloc}` },
      cached: { url: `H2C://${clear.netloc}`, enable_cache: 'true' },
      tls: { url: `https://${secure.netloc}`, enable_cache: 'true' },
      verified: { url: `https://${secure.netloc}`, 'ssl-proxy-verify': 'true', ssl_proxy_ca_crt: cert },
    }
    await node.sites(sites)
    for (const name of Object.keys(sites)) {
      const stream = call(name, '/echo')
      const trailers = once(stream, 'trailers')
      stream.write('first')
      t.equal(String((await once(stream, 'data'))[0]), 'first', name)
      t.equal(await text(stream.end('last')), 'last')
      t.equal((await trailers)[0]['grpc-status'], '0')
      t.equal((await once(call(name, '/missing').end().resume(), 'response'))[0]['grpc-status'], '12')
    }
  })

  t.test('the health of an h2c backend is asked in HTTP/2', async (t) => {
    const check = { 'health-check-http-path': '/health', 'health-check-interval': '1', 'health-check-fall': '1' }
    await node.sites({ checked: { url: `h2c://${clear.netloc}`, 'health-check': 'true', ...check } })
    const status = async () => (await node.visit('https://checked.test/')).status
    await eventually(() => clear.checks >= 2)
    t.equal(await status(), 200)
    clear.health = 500
    t.ok(await eventually(async () => (await status()) === 503))
  })

  t.test("a site's streams are closed when it leaves, and no other site's", async (t) => {
    const answer = (_request, response) => response.writeHead(200).write('data: 1\n\n') || true
    const [plain, tls] = [await startBackend(t, { answer }), await startBackend(t, { answer, tls: { key, cert } })]
    await node.sites({
      gone: { url: plain.url, 'https-url': tls.url, 'https-only': 'false' },
      stays: { url: plain.url },
    })
    const urls = ['https://stays.test/', 'http://gone.test/', 'https://gone.test/']
    const [staying, ...leaving] = await Promise.all(urls.map((url) => openWebSocket(t, address, url)))
    const asking = send(address, 'https://gone.test/', { headers: { accept: 'text/event-stream' } })
    const [events] = await once(asking.end(), 'response')
    const stream = call('grpc', '/echo')
    stream.write('first')
    await once(stream, 'data')
    const ends = [events, stream].map((each) => text(each).catch(() => undefined))

    await node.sites({ gone: null, grpc: null, stays: { url: tls.url } })
    for (const socket of leaving) t.ok(await eventually(async () => !(await socket.echoes())))
    await Promise.all(ends)
    t.ok(await staying.echoes(), 'also where its backend has changed')
  })
})
