import { once } from 'node:events'
import { readFileSync } from 'node:fs'
import { text } from 'node:stream/consumers'
import fc from 'fast-check'
import t from 'tap'
import { omit } from '#runtime/maps'
import { cacheLabel } from '#services/frontend/cache-keys'
import { nodeFiles, OWN_PORTS } from '#services/frontend/files'
import { send, startBackend } from '#test/frontend'
import { onNodeWithEachCaddy } from '#test/frontend-node'
import { eventually, output } from '#test/processes'
import { forAll } from '#test/properties'

const CACHEABLE = { 'cache-control': 'public, max-age=1000' }

onNodeWithEachCaddy(t, { 'request-timeout': '300' }, async (t, node) => {
  let answer: unknown
  const backend = await startBackend(t, { answer: (request, response) => answer(request, response) })
  /** Makes the backend echo each request, with these headers. */
  function echoWith(headers) {
    answer = (_request, response) => void response.setHeaders(new Map(Object.entries(headers)))
  }
  const site = { url: backend.url, 'https-only': 'false' }
  await node.sites({ cached: { ...site, enable_cache: 'true' }, other: { ...site, enable_cache: 'true' }, bare: site })
  const get = (path, options) => node.visit(`http://cached.test${path}`, options)
  async function isHit(path, options) {
    const before = backend.requests
    await get(path, options)
    return backend.requests === before
  }
  /** The cache may still be writing an object when its first visitor has it all. */
  const stored = (path, options) => eventually(() => isHit(path, options))

  t.test("no request gets another's answer", async (t) => {
    const spellings = {
      authorization: ['Bearer ABCdef', 'Bearer abcDEF'],
      cookie: ['u=Bob', 'u=bob'],
      'x-key': ['a, b', 'A,B'],
    }
    for (const [name, values] of Object.entries(spellings)) {
      echoWith({ ...CACHEABLE, ...(name !== 'authorization' && { vary: ['Accept-Encoding', name] }) })
      await stored(`/${name}`)
      for (const value of [...values, ...values, undefined]) {
        const { seen, headers } = await get(`/${name}`, { headers: value && { [name]: value } })
        t.same([seen.headers[name], headers['cache-control']], [value, CACHEABLE['cache-control']])
      }
    }

    echoWith(CACHEABLE)
    await stored('/body')
    for (const framing of [{ 'content-length': 3 }, { 'transfer-encoding': 'chunked' }]) {
      for (const body of ['one', 'two']) t.equal((await get('/body', { body, headers: framing })).seen?.body, body)
    }
    t.equal((await get('/body')).seen.body, '')
  })

  t.test('what is the same for all is stored, and its headers pass as they are', async (t) => {
    for (const [path, headers] of Object.entries({
      '/none': CACHEABLE,
      '/varied': { ...CACHEABLE, vary: 'Accept-Encoding' },
    })) {
      echoWith({ ...headers, 'set-cookie': 'first=1' })
      const options = { headers: { cookie: 'a=b', accept: 'image/png', 'accept-encoding': 'gzip' } }
      t.same((await get(path, options)).headers['set-cookie'], ['first=1'])
      await stored(path, options)
      const { vary, 'set-cookie': cookies } = (await get(path, options)).headers
      t.same([vary, cookies], [headers.vary, undefined])
    }
    echoWith({ vary: 'Cookie', expires: 'Fri, 01 Jan 2100 00:00:00 GMT' })
    for (const cookie of ['u=A', 'u=a']) {
      const { seen, headers } = await get('/expires', { headers: { cookie } })
      t.same([seen.headers.cookie, headers.vary, headers['cache-control']], [cookie, 'Cookie', undefined])
    }
  })

  t.test('a target arrives as it does with no cache, and has objects of its own', async (t) => {
    echoWith(CACHEABLE)
    const piece = fc.constantFrom(...'a A / ? ; # & = + : @ . * \\ | " é %2F %2f %41 %3F %3B %25 %00'.split(' '))
    async function arrivesAlike(pieces) {
      const [cached, bare] = await Promise.all(
        ['cached', 'bare'].map((name) => node.visit(`http://${name}.test/${pieces.join('')}`)),
      )
      return cached.status === bare.status && cached.seen?.url === bare.seen?.url
    }
    for (const target of ['t/b', 't%2Fb', 't%2fb', 't', 't?', 't;', 't;?a', 't?a=&b', 't?a=%26b', 't?a#b']) {
      t.ok(await arrivesAlike([target]), target)
    }
    await forAll(t, 'any target', [fc.array(piece, { maxLength: 5 })], arrivesAlike)
  })

  t.test('unusual answers pass as they do with no cache', async (t) => {
    const name = Buffer.from('é€').toString('latin1')
    const heads = [
      ['200 OK', 'Content-Length: 2', `Content-Disposition: attachment; filename="${name}"`, `X-Name: ${name}`],
      ['200 OK', 'Set-Cookie: a=1', 'Set-Cookie: b=2', `X-Long: ${'x'.repeat(10_000)}`],
      ['204 No Content'],
      ['302 Found', 'Location: /a%2Fb?', 'Content-Length: 2'],
      ['500 Internal Server Error', 'Content-Length: 2'],
    ]
    for (const [index, head] of heads.entries()) {
      answer = ({ socket, method, headers }) => {
        const lines = [...head, `X-Seen: ${headers['x-sent']}`, 'Content-Type: text/plain', 'Connection: close']
        const body = method === 'HEAD' || head[0].startsWith('204') ? '' : 'ok'
        return socket.end(`HTTP/1.1 ${lines.join('\r\n')}\r\n\r\n${body}`, 'latin1')
      }
      for (const method of ['GET', 'HEAD', 'POST']) {
        async function answerOf(site) {
          const options = { method, headers: { 'x-sent': name } }
          const { status, text, headers } = await node.visit(`http://${site}.test/odd${index}`, options)
          return { status, text, headers: omit(headers, 'age', 'date', 'content-length', 'transfer-encoding') }
        }
        t.same(await answerOf('cached'), await answerOf('bare'), `${method} ${head[0]}`)
      }
    }
  })

  t.test('the cookies of a 304 reach the visitor', async (t) => {
    answer = ({ headers }, response) => {
      const common = { etag: '"1"', 'cache-control': 'max-age=1' }
      if (headers['if-none-match']) return response.writeHead(304, { ...common, 'set-cookie': ['a=1', 'b=2'] }).end()
      return response.writeHead(200, common).end('page')
    }
    const conditional = await get('/tagged', { headers: { 'if-none-match': '"1"' } })
    t.same([conditional.status, conditional.headers['set-cookie']], [304, ['a=1', 'b=2']])
    const revalidated = await eventually(async () => {
      const { status, text, headers } = await get('/tagged')
      return headers['set-cookie'] && [status, text, headers['set-cookie']]
    })
    t.same(revalidated, [200, 'page', ['a=1', 'b=2']])
  })

  t.test('an object still varies after a 304 that has no Vary', async (t) => {
    let isRenewed = false
    answer = ({ headers }, response) => {
      if (!headers['if-none-match']) {
        return response
          .writeHead(200, { etag: '"1"', 'cache-control': 'max-age=1', vary: 'Cookie' })
          .end(`for ${headers.cookie}`)
      }
      isRenewed = true
      return response.writeHead(304, { etag: '"1"', ...CACHEABLE }).end()
    }
    await eventually(async () => (await get('/renewed')) && isRenewed)
    await stored('/renewed')
    t.equal((await get('/renewed')).headers.vary, 'Cookie')
    t.equal((await get('/renewed', { headers: { cookie: 'u=ann' } })).text, 'for u=ann')
  })

  t.test("a write drops its URL's object once the backend has done it", async (t) => {
    for (const method of ['POST', 'PUT', 'PATCH', 'DELETE']) {
      echoWith(CACHEABLE)
      await stored('/a%2Fb?c')
      t.match(await get('/a%2Fb?c', { method, body: 'x', headers: { 'content-length': 1 } }), {
        seen: { method, body: 'x' },
      })
      t.notOk(await isHit('/a%2Fb?c'), method)
    }

    const before = backend.requests
    await get('/never-stored', { method: 'POST' })
    const { secret } = nodeFiles(node.home)
    const label = cacheLabel(readFileSync(secret, 'utf8'), node.routing.sites[0], 'http')
    const headers = { via: 'http/1.1 slapstack-cache', 'max-forwards': '0' }
    const passedOn = await node.visit(`http://${label}.cached.test/`, {
      port: OWN_PORTS.behindCache,
      method: 'DELETE',
      headers,
    })
    t.same([passedOn.status, backend.requests - before], [404, 1], "the router's own DELETE reaches no backend")
  })

  t.test('a backend can answer while it reads an upload', async (t) => {
    answer = (request, response) => request.pipe(response.writeHead(200))
    const input = 'x'.repeat(20_000_000)
    const target = ['--resolve', `cached.test:4443:${node.address}`, 'https://cached.test:4443/echo']
    const echoed = await output('curl', ['-sSk', '--http2', '--max-time', '60', '--data-binary', '@-', ...target], {
      input,
    })
    t.equal(echoed.length, input.length)
  })

  t.test('an answer that broke off is never stored, and a whole one with no length is', async (t) => {
    for (const [path, length] of Object.entries({ '/chunked': {}, '/sized': { 'content-length': 10 } })) {
      let backendSide: unknown
      answer = (_request, response) => {
        backendSide = response
        return response.writeHead(200, { ...CACHEABLE, ...length }).write('first') || true
      }
      const [broken] = await once(send(node.address, `http://cached.test${path}`).end(), 'response')
      await once(broken, 'data')
      backendSide.destroy()
      await text(broken).catch(() => undefined)
      answer = (_request, response) => {
        response.writeHead(200, { ...CACHEABLE, ...length }).write('first')
        return response.end('-last')
      }
      await stored(path)
      t.equal((await get(path)).text, 'first-last')
    }
  })

  t.test('visitors who give up hold nothing, and a site whose backend hangs leaves the cache to others', async (t) => {
    echoWith(CACHEABLE)
    await eventually(async () => 'age' in (await node.visit('http://other.test/')).headers)
    const midway = (headers) => (response) => response.writeHead(200, headers).write('first') || true
    // What the cache has begun to store stays until the backend goes on, so few answers may be in that state.
    for (const [hang, left] of [
      [() => true, 0],
      [midway({}), 0],
      [midway(CACHEABLE), 64],
    ]) {
      const waiting = new Set()
      answer = (request, response) => {
        waiting.add(request)
        response.on('close', () => waiting.delete(request))
        return hang(response)
      }
      const before = ['caddy', 'cache', 'router'].map((name) => [name, node.descriptorsOf(name)])
      const visitors = []
      while (visitors.length < 600) {
        for (let count = 0; count < 50; count += 1) {
          visitors.push(
            send(node.address, `http://cached.test/hang${visitors.length % 300}`)
              .on('error', () => undefined)
              .end(),
          )
        }
        await eventually(() => waiting.size === visitors.length)
      }
      const throughCache = [...waiting].filter(({ headers }) => headers.via.includes('slapstack-cache'))
      t.ok(throughCache.length >= 512 && throughCache.length <= 550, `${throughCache.length} went through the cache`)
      t.ok('age' in (await node.visit('http://other.test/')).headers)

      for (const visitor of visitors) visitor.destroy()
      await eventually(() => waiting.size <= left)
      // Caddy keeps some idle connections to the router.
      t.ok(await eventually(() => before.every(([name, count]) => node.descriptorsOf(name) < count + 300)))
    }
  })
})
