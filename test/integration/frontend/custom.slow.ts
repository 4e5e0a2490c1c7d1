import { readFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import t from 'tap'
import { makeCertificate } from '#test/certificates'
import { onEachCaddy, openWebSocket, startBackend } from '#test/frontend'
import { eventually } from '#test/processes'

const authorised = Array.from({ length: 30 }, (_, index) => `_SOFTINST-${index + 5}`).join(' ')

onEachCaddy(t, { '-frontend-authorized-slave-string': authorised }, async (t, front) => {
  const { address, directory } = front.node
  const backend = await startBackend(t, {
    answer: (_request, response) => void response.setHeader('cache-control', 'max-age=99'),
  })
  const secure = await startBackend(t, {
    name: 'secure',
    tls: await makeCertificate(front.home, 'any', { host: 'any' }),
  })
  const stranger = await front.site('stranger', { caddy_custom_https: 'respond hello' })
  await front.site('bystander', { url: backend.url })
  const socket = await openWebSocket(t, address, 'https://bystander.test/')

  t.test('only authorised sites may have a custom configuration', async (t) => {
    t.same(stranger.errors, ['slave not authorized'])
  })

  t.test('Caddy 1, as the documents of SlapOS write it', async (t) => {
    const block = (scheme, tls, url) => `
      ${scheme}://www.old.test:%(${scheme}_port)s, ${scheme}://old.test:%(${scheme}_port)s {
        bind %(local_ipv4)s
        ${tls}
        log / %(access_log)s {combined}
        errors %(error_log)s
        status 404 /secret
        proxy / ${url} {
          transparent
          timeout 600s
          insecure_skip_verify
        }
      }`
    const site = await front.site('old', {
      custom_domain: '',
      caddy_custom_https: block('https', 'tls %%(certificate)s %%(certificate)s', secure.url),
      caddy_custom_http: block('http', '', `${secure.url}/plain/`).replaceAll('\n', '\r\n'),
    })
    t.match(site, { errors: { length: 0 }, warnings: { length: 0 }, connection: { 'key-upload-url': String } })
    t.equal((await front.visit('https://old.test/secret/a')).status, 404)
    const { seen } = await front.visit('https://WWW.old.test./a%2Fb', {
      localAddress: '127.3.2.1',
      headers: { 'X-Real-Ip': 'x' },
    })
    t.has(seen, { name: 'secure', url: '/a%2Fb', headers: { host: 'www.old.test', 'x-forwarded-proto': 'https' } })
    t.has(seen.headers, { 'x-forwarded-for': '127.3.2.1', 'x-real-ip': '127.3.2.1' })
    t.has((await front.visit('http://old.test/a%2Fb')).seen, { url: '/plain/a%2Fb' })
    t.ok(await (await openWebSocket(t, address, 'https://old.test/')).echoes())
  })

  t.test('Caddy 2, with the cache', async (t) => {
    const snippet = (word) => `https://new.test:%(https_port)s {
      tls %(certificate)s %(certificate)s
      log {
        output file %(access_log)s
      }
      respond /word "${word} 100%% {scheme} {remote_host}"
      reverse_proxy /cached %(cache_access)s
    }`
    t.match(await front.site('new', { url: backend.url, caddy_custom_https: snippet('one') }), {
      errors: { length: 0 },
    })
    t.match(await front.visit('https://new.test/word'), { text: /^one 100% https 127\./ })
    t.match(await front.visit('http://new.test/'), { status: 302 })
    const before = backend.requests
    for (const _ of [1, 2])
      t.has((await front.visit('https://new.test/cached')).seen, { headers: { host: 'new.test' } })
    t.equal(backend.requests, before + 1)

    await front.site('new', { url: backend.url, caddy_custom_https: snippet('two') })
    t.match(await front.visit('https://new.test/word'), { text: /^two/ })
    process.kill(front.pidOf(/custom\/SOFTINST-7\.json/), 'SIGKILL')
    t.ok(await eventually(async () => (await front.visit('https://new.test/word')).status === 200))
  })

  t.test('a bad snippet rejects its site alone', async (t) => {
    const reasons = [
      ['ServerName www.example.org\nRewriteEngine On', /Apache syntax \(ServerName\)/],
      ['https://a.test {\n\tresponds hello\n}', /invalid: .*line:2.*unrecognized directive: responds/],
      ['@a path_regexp (\nrespond @a 200', /invalid: .*regexp/],
      ['https://Bystander.test {\nrespond mine\n}', /^caddy_custom_https 'bystander.test' clashes$/],
      ['https://a.test:7880 {\nrespond a\n}', /listens on port 7880/],
      ['respond %(ssl_key)s', /%\(ssl_key\)s is unknown/],
      ['{\nadmin :2019\n}', /no global options/],
      ['import router.secret', /neither "import"/],
      ['file_server', /"file_server" is not available/],
      ['respond "{file.router.secret}"', /may read no file/],
      ['reverse_proxy unix/router.sock', /not a fixed host and port/],
      ['reverse_proxy {header.Target}', /not a fixed host and port/],
      ['reverse_proxy %(local_ipv4)s:23432', /belongs to the frontend's machine/],
      [
        'reverse_proxy a.test {\ntransport http {\ntls_client_auth member.crt member.key\n}\n}',
        /client_certificate.* is not available/,
      ],
    ]
    const sites = await front.sites(
      Object.fromEntries(reasons.map(([text], index) => [`bad${index}`, { caddy_custom_https: text }])),
    )
    for (const [index, [, reason]] of reasons.entries()) t.match(sites[index].errors.join('\n'), reason)
    t.ok(await socket.echoes(), "none of all this has closed another site's WebSocket")
    t.equal((await front.settled()).connection['rejected-slave-amount'], `${reasons.length + 1}`)
  })

  t.test("the administrator's files are included, and never overwritten", async (t) => {
    const path = (name) => join(directory, 'srv/srv/apache-conf.d', `apache_frontend.${name}.conf`)
    t.match(readFileSync(path('custom'), 'utf8'), /^# Caddy 2 site blocks/)
    const apply = () => front.cluster.json('instance', 'bang', front.node.guid).then(() => front.settled())
    const directives = '\ufeff# Für alle\r\nheader X-Frontend "ours"\r\n'
    writeFileSync(path('virtualhost.custom'), directives, 'utf16le')
    writeFileSync(path('custom'), 'http://status.test:8080 {\n\trespond fine\n}\n')
    await apply()
    t.match(await front.visit('http://status.test/'), { text: 'fine' })
    t.match(await front.visit('https://bystander.test/'), { status: 200, headers: { 'x-frontend': 'ours' } })

    writeFileSync(path('custom'), 'http://status.test {\n\tnonsense\n}\n')
    const { connection } = await apply()
    t.match(connection['warning-list'], /caddy-frontend-1: The last change .* is not in use.*custom.conf.*nonsense/)
    t.match(await front.visit('http://status.test/'), { text: 'fine' })
    t.equal(readFileSync(path('virtualhost.custom'), 'utf16le'), directives)
  })
})
