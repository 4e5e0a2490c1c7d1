import { X509Certificate } from 'node:crypto'
import { readdirSync, readFileSync, renameSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { connect } from 'node:tls'
import fc from 'fast-check'
import t from 'tap'
import { Agent, fetch } from 'undici'
import { endOf } from '#pki/validity'
import { sha256 } from '#runtime/secrets'
import { probePort } from '#runtime/system/ports'
import { convert, makeCertificate, makeChain } from '#test/certificates'
import { Clocks } from '#test/clocks'
import { TestKedifa } from '#test/keys'
import { checkPollEndsWithCaller } from '#test/long-poll'
import { eventually, output, peer } from '#test/processes'
import { damageTo, forAll } from '#test/properties'

const kedifa = await TestKedifa.create(t)
const { ca } = kedifa
const { intermediate, leaf } = await makeChain(ca.home, 'site.test', 'rsa')
const other = await makeCertificate(ca.home, 'other', { host: 'other.test' })
const clean = leaf.cert + intermediate.cert + leaf.key
const dispatcher = new Agent({ connect: { ca: readFileSync(ca.caFile) } })
t.teardown(() => dispatcher.close())
const changes = async (server, after, wait = 0) =>
  JSON.parse((await server.asMember(`/v1/changes?after=${after}&wait=${wait}`)).text)

t.test("the whole protocol, in upstream's statuses and words", async (t) => {
  const reserved = await kedifa.asMember('/reserve-id', '-X', 'POST', '-i')
  const [, id] = /^HTTP\/1.1 201.*location: \/([a-z0-9]{32})\r.*\n\1$/s.exec(reserved.text)
  const site = await kedifa.newSite(id)
  t.match(site.token, /^[a-z0-9]{32}$/)
  t.equal((await kedifa.asMember(`/${id}`)).status, 404)
  t.same(await site.upload(other.key + other.cert), { status: 201, text: '' })
  writeFileSync(ca.file('clean.pem'), clean)
  t.match((await site.send('-i', '-T', ca.file('clean.pem'))).text, `location: /${id}/2\r`)

  t.same(JSON.parse((await kedifa.asMember(`/${id}/list`)).text), { key_list: ['2', '1'] })
  t.match((await kedifa.asMember(`/${id}/`, '-i')).text, /content-type: text\/plain/)
  t.same([await site.stored(), (await kedifa.asMember(`/${id}/1`)).text], [clean, other.cert + other.key])

  const put = ['-X', 'PUT', '-d', 'x']
  for (const [path, options, status, text] of [
    [`/${id}/generateauth`, [], 403, /^Already exists.*reset-token/],
    [`/${'a'.repeat(32)}/generateauth`, [], 404, /^Reservation required/],
    [`/${id}`, put, 400, /^Missing auth/],
    [`/${id}?auth=${'a'.repeat(32)}`, ['-i', ...put], 401, /www-authenticate: transport/],
    [`/${'a'.repeat(32)}?auth=${site.token}`, put, 401, /Wrong token or id/],
    [`/${id}?auth=${site.token}`, ['-X', 'PUT'], 422, /^Certificate incorrect: the upload is empty/],
    ['/', [], 400, /^Wrong path/],
    ['/a/b/c', [], 400, /^Wrong path/],
    ['/reserve-id', ['-X', 'POST'], 401, /client certificate/],
    [`/${id}/3`, kedifa.member.curl, 404, /No valid certificate/],
    ...['', '/1', '/list'].map((suffix) => [`/${id}${suffix}?auth=${site.token}`, [], 401, /client certificate/]),
  ]) {
    t.match(await kedifa.call(path, ...options), { status, text }, path)
  }
  t.match(await site.upload(Buffer.alloc(5_000_000, 'a')), {
    status: 413,
    text: /^Certificate incorrect: .* too large/,
  })
  t.match(await site.upload(leaf.cert + other.key), { status: 422, text: /^Key and certificate do not match/ })
  t.equal(await site.stored(), clean, 'the certificate stored before stays in service')
})

t.test('a client that goes on sending a body that is too large gets its refusal, on an open connection', async (t) => {
  const site = await kedifa.newSite()
  const filler = 'a'.repeat(5_000_000)
  const form = `--b\r\nContent-Disposition: form-data; name="f"\r\n\r\n${filler}\r\n--b--\r\n`
  const chunked = (body) => `${body.length.toString(16)}\r\n${body}\r\n0\r\n\r\n`
  const { hostname: host, port } = new URL(kedifa.url)
  for (const type of ['text/plain', 'multipart/form-data; boundary=b']) {
    for (const [framing, body] of [
      [`Content-Length: ${form.length}`, form],
      ['Transfer-Encoding: chunked', chunked(form)],
    ]) {
      const socket = connect({ host, port, ca: readFileSync(ca.caFile) })
      socket.write(
        `PUT /${site.id}?auth=${site.token} HTTP/1.1\r\nHost: k\r\nContent-Type: ${type}\r\n${framing}\r\n\r\n${body}`,
      )
      socket.write('GET /health HTTP/1.1\r\nHost: k\r\nConnection: close\r\n\r\n')
      const replies = Buffer.concat(await socket.toArray()).toString()
      t.match(replies, /^HTTP\/1.1 413 .*too large.*HTTP\/1.1 200 /s, `${type}, ${framing}`)
    }
  }
})

t.test('kedifa-getter and kedifa-updater download', async (t) => {
  const [site, empty] = [await kedifa.newSite(), await kedifa.newSite()]
  await site.upload(leaf.key + intermediate.cert + leaf.cert)
  const identity = ['--identity', kedifa.member.file, '--server-ca-certificate', ca.caFile]
  await output(peer('kedifa-getter'), [...identity, '--out', ca.file('got.pem'), `${kedifa.url}/${site.id}`])
  t.equal(readFileSync(ca.file('got.pem'), 'utf8'), clean)

  writeFileSync(
    ca.file('mapping'),
    `${kedifa.url}/${site.id} site.pem\n${kedifa.url}/${empty.id} empty.pem other.crt\n`,
  )
  await site.upload(other.cert + other.key)
  await output(peer('kedifa-updater'), [...identity, '--once', 'mapping', 'state.json'], { cwd: ca.home })
  t.same(
    ['site.pem', 'empty.pem'].map((name) => readFileSync(ca.file(name), 'utf8')),
    [other.cert + other.key, other.cert],
  )
})

t.test('uploads come in every way that curl can send them', async (t) => {
  const site = await kedifa.newSite()
  const file = (name) => ca.file(name)
  writeFileSync(file('secret'), 'pä ss;word\r\n')
  await convert(ca.home, 'key.der', 'pkey', '-in', leaf.keyFile, '-outform', 'DER')
  await convert(ca.home, 'leaf.der', 'x509', '-in', leaf.certFile, '-outform', 'DER')
  const pair = ['-in', leaf.certFile, '-inkey', leaf.keyFile, '-certfile', intermediate.certFile]
  await convert(ca.home, 'site.pfx', 'pkcs12', '-export', ...pair, '-passout', 'pass:pä ss;word')
  const raw = ['--data-binary', `@${file('clean.pem')}`]
  const form = (...fields) => fields.flatMap((field) => ['-F', field])
  for (const options of [
    ['-X', 'PUT', '-d', `@${file('clean.pem')}`],
    ['--data-urlencode', `bundle@${file('clean.pem')}`],
    ['-T', file('clean.pem'), '-H', 'Transfer-Encoding: chunked'],
    ...[
      'application/json',
      'multipart/form-data',
      'multipart/form-data; boundary=x',
      'multipart/form-data; ="',
      'not a type',
      '',
    ].map((type) => [...raw, '-H', `Content-Type: ${type}`]),
    form(`key=@${leaf.keyFile}`, `chain=@${intermediate.certFile}`, `certificate=@${leaf.certFile}`),
    ['-X', 'PUT', ...form(`f=<${file('key.der')}`, `f=@${file('leaf.der')}`, `f=<${intermediate.certFile}`)],
    form(`file=@${file('site.pfx')}`, `passphrase=<${file('secret')}`),
  ]) {
    await site.upload(other.cert + other.key)
    t.same([await site.send(...options), await site.stored()], [{ status: 201, text: '' }, clean], options.join(' '))
  }
  t.match(await site.send(...form(`file=@${file('site.pfx')}`)), { status: 422, text: /^Key incorrect: .*passphrase/ })
  t.equal(JSON.parse((await kedifa.asMember(`/${site.id}/list`)).text).key_list.length, 5, 'older ones are deleted')
})

t.test('a form is limited in size and in parts, and its token is checked before it is read', async (t) => {
  const site = await kedifa.newSite()
  writeFileSync(ca.file('large'), Buffer.alloc(300_000, 'a'))
  const twoLarge = ['-F', `a=@${ca.file('large')}`, '-F', `b=@${ca.file('large')}`]
  for (const headers of [[], ['-H', 'Transfer-Encoding: chunked']]) {
    t.match(await site.send(...twoLarge, ...headers), { status: 413, text: /^Certificate incorrect: .* too large/ })
  }
  const withFields = (count) => site.send('-F', `f=@${ca.file('clean.pem')}`, ...Array(count).fill('-Fa=b'))
  t.equal((await withFields(19)).status, 201)
  for (const count of [20, 21, 500]) t.match(await withFields(count), { status: 422, text: 'more than 20 parts' })

  const neverSent = ['-H', 'Content-Type: multipart/form-data; boundary=b', '-H', 'Content-Length: 1000', '-d', '']
  t.equal((await kedifa.call(`/${site.id}?auth=${'a'.repeat(32)}`, ...neverSent)).status, 401)
  await t.rejects(site.send(...neverSent, '--max-time', '1'), 'a client that gives up')
  t.equal((await site.upload(clean)).status, 201)
  t.notMatch(kedifa.service.log, /error/i)
})

t.test('of racing callers one gets the token', async (t) => {
  const listed = 'r'.repeat(32)
  kedifa.list([{ id: listed, site: 'raced' }])
  for (const id of [listed, (await kedifa.asMember('/reserve-id', '-X', 'POST')).text]) {
    await kedifa.call(`/${id}/generateauth`, '--head')
    const replies = await Promise.all(
      Array.from({ length: 40 }, () => fetch(`${kedifa.url}/${id}/generateauth`, { dispatcher })),
    )
    t.same(replies.map(({ status }) => status).sort(), [201, ...Array(39).fill(403)])
  }
})

t.test('a hash replaces a token, once', async (t) => {
  const id = 'h'.repeat(32)
  const [second, third] = ['2'.repeat(32), '3'.repeat(32)]
  const reset = (token) => kedifa.list([{ id, site: 'reset', tokenSha256: token && sha256(token) }])
  reset(undefined)
  const site = await kedifa.newSite(id)
  await site.upload(clean)
  const working = async () => {
    const tokens = [site.token, second, third, 'weak']
    const replies = await Promise.all(tokens.map((token) => kedifa.call(`/${id}?auth=${token}`, '-X', 'PUT')))
    return tokens.filter((_token, index) => replies[index].status !== 401)
  }
  for (const [given, expected] of [[second, second], [undefined, second], [third, third], [second, third], ['weak']]) {
    reset(given)
    t.same(await working(), expected ? [expected] : [])
  }
  t.equal((await kedifa.call(`/${id}/generateauth`)).status, 403)
  t.equal(await site.stored(), clean)
})

t.test('a long poll ends when its caller hangs up', async (t) => {
  const { cursor } = await changes(kedifa, 0)
  const poll = ['--cacert', ca.caFile, ...kedifa.member.curl, `${kedifa.url}/v1/changes?after=${cursor}&wait=60`]
  await checkPollEndsWithCaller(t, async () => (await kedifa.asMember('/metrics')).text, poll)
})

t.test('warnings reach the uploader, and dates the metrics', async (t) => {
  const id = 'w'.repeat(32)
  kedifa.list([{ id, site: 'shop "1"', names: ['site.test', 'www.site.test'] }])
  const site = await kedifa.newSite(id)
  const { status, text } = await site.upload(leaf.cert + leaf.key)
  t.equal(status, 201)
  t.match(
    text,
    /^Warning: The intermediate .* is missing.*\nWarning: The certificate does not cover www.site.test: .*\n$/,
  )
  const brief = await makeCertificate(ca.home, 'brief', { host: 'site.test,DNS:*.site.test', days: 5 })
  t.match((await site.upload(brief.cert + brief.key)).text, /^Warning: The certificate expires on [^\n]*\n$/)
  const metrics = (await kedifa.asMember('/metrics')).text
  t.match(
    metrics,
    `slapstack_certificate_expiry_timestamp_seconds{site="shop \\"1\\""} ${endOf(new X509Certificate(brief.cert)) / 1000}`,
  )
  t.match(metrics, 'slapstack_certificates{state="expiring"} 1')
  t.notMatch(metrics, id)
})

t.test('one feed tells of every upload as it comes, and only to members that are not revoked', async (t) => {
  const site = await kedifa.newSite()
  const { cursor } = await changes(kedifa, 0)
  const waiting = changes(kedifa, cursor, 60)
  await site.upload(clean)
  const news = await waiting
  t.same(news.keys, [{ id: site.id, bundle: clean }])
  t.same(
    await changes(kedifa, news.cursor + 1),
    await changes(kedifa, 0),
    'a cursor of another database gets everything',
  )

  const doomed = await ca.enrol('doomed')
  t.equal((await kedifa.call(`/${site.id}`, ...doomed.curl)).status, 200)
  const lurking = kedifa.call(`/v1/changes?after=${news.cursor}&wait=60`, ...doomed.curl)
  await ca.asUser('--revoke-other-crt', doomed.certFile)
  await eventually(async () => (await kedifa.call(`/${site.id}`, ...doomed.curl)).status === 401)
  await site.upload(clean)
  t.equal((await lurking).status, 401, 'also in a poll that was already waiting')
  for (const shown of [
    ['--cert', ca.userKey],
    ['--cert', other.certFile, '--key', other.keyFile],
  ]) {
    t.equal((await kedifa.call(`/${site.id}`, ...shown)).status, 401)
  }

  await Promise.all([ca.service.stop(), kedifa.stop('SIGKILL')])
  await kedifa.start()
  t.equal((await kedifa.call(`/${site.id}`, ...doomed.curl)).status, 401, 'also after a restart with the CA down')
  t.equal(await site.stored(), clean)
  await ca.start()
})

t.test('no damaged upload gives a 500, or replaces a good bundle with a broken one', async (t) => {
  const site = await kedifa.newSite()
  await site.upload(clean)
  const type = 'multipart/form-data; boundary=b'
  const part = (name, text) => `--b\r\nContent-Disposition: form-data; name="${name}"\r\n\r\n${text}\r\n`
  const form = Buffer.from(`${part('passphrase', 'x')}${part('key', other.key)}${part('cert', other.cert)}--b--\r\n`)
  const body = fc.oneof(
    damageTo(form),
    fc.nat(form.length).map((end) => form.subarray(0, end)),
    fc.uint8Array(),
  )
  await forAll(
    t,
    'any form',
    [body],
    async (bytes) => {
      const options = { dispatcher, method: 'PUT', body: bytes, headers: { 'content-type': type } }
      const reply = await fetch(`${kedifa.url}/${site.id}?auth=${site.token}`, options)
      await reply.text()
      return [201, 400, 422].includes(reply.status)
    },
    500,
  )
  const stored = await site.stored()
  t.ok(
    stored.endsWith(other.key) &&
      new X509Certificate(stored).publicKey.equals(new X509Certificate(other.cert).publicKey),
  )
})

t.test('a damaged file of reservations stops uploads, with its cause in the log, until it is mended', async (t) => {
  const site = await kedifa.newSite()
  writeFileSync(ca.file('sites.json'), '{"sites": [],}')
  t.match(await site.upload(clean), { status: 503, text: 'cannot read its file of reservations' })
  await eventually(() => kedifa.service.log.includes('sites.json'))
  kedifa.list([])
  t.equal((await site.upload(clean)).status, 201)
})

t.test("the document's session works over IPv4 and IPv6", async (t) => {
  const port = await probePort({ host: '::1', port: 0 })
  for (const host of ['[::1]', ca.host]) {
    await kedifa.stop()
    await kedifa.start('--listen', `${host}:${port}`, '--advertise', '::1', '--advertise', ca.host)
    kedifa.url = `https://${host}:${port}`
    const id = (await kedifa.asMember('/reserve-id', '-X', 'POST')).text
    const session = `set -e
      curl -sS ${ca.url}/cas/crl > front.crl; cp ca/service-ca.crt front.ca.crt
      curl -g -X GET --cacert "front.ca.crt" --crlfile "front.crl" ${kedifa.url}/${id}/generateauth > authtoken
      cat leaf.crt leaf.key intermediate.crt > master.pem
      curl -g -X PUT --cacert "front.ca.crt" --crlfile "front.crl" --data-binary @master.pem ${kedifa.url}/${id}?auth=$(cat authtoken)`
    await output('sh', ['-c', session], { cwd: ca.home })
    t.equal((await kedifa.asMember(`/${id}`)).text, clean, host)
  }
  await t.rejects(new TestKedifa(ca, '[::]').start(), /--advertise/)
})

t.test('keys and tokens are nowhere in clear, and the storage key can lie elsewhere', async (t) => {
  const site = await kedifa.newSite()
  await site.upload(clean)
  await kedifa.stop('SIGKILL')
  const databaseUrl = ca.env.SLAPSTACK_DATABASE_URL
  const secrets = [site.token, leaf.key.split('\n')[5], Buffer.from(leaf.key.split('\n')[5], 'base64')]
  const contents = [
    Buffer.from(kedifa.log),
    ...readdirSync(kedifa.dir).map((name) => readFileSync(join(kedifa.dir, name))),
    ...(databaseUrl ? [await output('pg_dump', [databaseUrl])] : []),
  ]
  t.ok(contents.some((content) => content.includes(sha256(site.token))))
  t.notOk(contents.some((content) => secrets.some((secret) => content.includes(secret))))
  t.notMatch(kedifa.log, site.id)

  renameSync(join(kedifa.dir, 'storage.key'), ca.file('elsewhere'))
  await t.rejects(kedifa.start(), /storage.key, which is missing/)
  await t.rejects(kedifa.start('--storage-key-file', ca.userKey), /encrypted under another key/)
  writeFileSync(ca.file('elsewhere'), `\ufeff${readFileSync(ca.file('elsewhere'))}\r\n`)
  await kedifa.start('--storage-key-file', ca.file('elsewhere'))
  kedifa.url = `https://${ca.host}:7879`
  t.equal(await site.stored(), clean)
})

t.test('an older valid bundle takes over from an expired one, and a site that is gone is forgotten', async (t) => {
  const clocks = await Clocks.create(t)
  const server = await TestKedifa.create(t, { env: clocks.env })
  const listed = ['a', 'b', 'c'].map((letter) => ({ id: letter.repeat(32), site: letter }))
  server.list(listed)
  const [kept, gone, back] = [
    await server.newSite(listed[0].id),
    await server.newSite(listed[1].id),
    await server.newSite(listed[2].id),
  ]
  const brief = await makeCertificate(server.ca.home, 'brief', { host: 'a.test', days: 2 })
  for (const site of [kept, gone, back]) await site.upload(clean)
  await kept.upload(brief.cert + brief.key)
  const { cursor } = await changes(server, 0)
  async function onDay(day, sites) {
    await server.stop()
    clocks.setDay(day)
    server.list(sites)
    await server.start()
  }

  await onDay(3, [listed[0]])
  const first = await changes(server, cursor, 30)
  t.same(first.keys, [{ id: kept.id, bundle: clean }])
  t.same([await kept.stored(), await gone.stored()], [clean, clean])
  await onDay(11, [listed[0], listed[2]])
  t.same((await changes(server, first.cursor, 30)).keys, [{ id: gone.id, bundle: null }])
  t.same([(await server.asMember(`/${gone.id}`)).status, (await gone.upload(clean)).status], [404, 401])
  t.equal(await back.stored(), clean)
})

t.test('nothing is acknowledged until the program of --on-change has succeeded', async (t) => {
  const hook = ca.file('on-change')
  const setHook = (script) => writeFileSync(hook, `#!/bin/sh\n${script}\n`, { mode: 0o755 })
  const hooked = await TestKedifa.create(t, { flags: ['--on-change', hook] })
  const id = 'h'.repeat(32)
  hooked.list([{ id, site: 'hooked' }])
  setHook('exit 1')
  t.match(await hooked.call(`/${id}/generateauth`), { status: 503, text: /could not copy.*No token was handed out/ })
  setHook('exit 0')
  const site = await hooked.newSite(id)
  t.match(site.token, /^[a-z0-9]{32}$/, 'the token can be fetched again')
  setHook('exit 1')
  t.match(await site.upload(clean), { status: 503, text: /would be lost/ })

  setHook('echo >>"$0.runs"; until [ -e "$0.go" ]; do sleep 0.05; done')
  const upload = () => site.send('-T', ca.file('clean.pem'))
  const uploads = [upload()]
  await eventually(() => readFileSync(`${hook}.runs`))
  uploads.push(upload(), upload())
  await eventually(async () => JSON.parse((await hooked.asMember(`/${id}/list`)).text).key_list.length === 4)
  writeFileSync(`${hook}.go`, '')
  t.match(await Promise.all(uploads), [{ status: 201 }, { status: 201 }, { status: 201 }])
  t.equal(readFileSync(`${hook}.runs`).length, 2, 'uploads that come during a run share the next one')
})
