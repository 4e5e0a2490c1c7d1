import fc from 'fast-check'
import t from 'tap'
import { forAll, hostileText } from '#test/properties'
import { RoutingTable } from './routing.ts'
import { reviewSites } from './sites.ts'

const review = (...sites) =>
  reviewSites(
    sites.map((site, index) => ({ ...site, slave_reference: `SOFTINST-${index + 1}` })),
    'example.test',
  )
const tableOf = (verdicts) => new RoutingTable({ sites: verdicts.flatMap(({ site }) => site ?? []) })

t.test('every spelling of a name is the same claim, and the older site keeps it', async (t) => {
  const [older, ...later] = review(
    { custom_domain: 'bücher.test' },
    { domain: 'BÜCHER.test.' },
    { 'server-alias': 'free.test xn--bcher-kva.test' },
  )
  t.same(older.site.names, ['xn--bcher-kva.test'])
  t.same(
    later.map(({ errors }) => errors),
    [["custom_domain 'BÜCHER.test.' clashes"], ["server-alias 'xn--bcher-kva.test' clashes"]],
  )
})

t.test('a rejected site holds no name, and a generated name cannot be taken in advance', async (t) => {
  const verdicts = review(
    { custom_domain: 'a.test', url: 'nonsense' },
    { custom_domain: 'a.test' },
    { custom_domain: 'softinst9.example.test' },
  )
  t.same(
    verdicts.map(({ errors }) => errors.length),
    [1, 0, 1],
  )
})

t.test('a parameter with no effect earns a warning', async (t) => {
  t.same(review({ enable_cache: 'true' })[0].warnings, ['enable_cache is not supported, and has no effect'])
})

t.test('an exact name wins, then the wildcard with most labels', async (t) => {
  const table = tableOf(
    review({ custom_domain: '*.test' }, { custom_domain: '*.b.test' }, { custom_domain: 'a.b.test' }),
  )
  const owners = ['A.B.test.', 'x.y.b.test', 'b.test', 'test', 'a.b.test/x'].map(
    (host) => table.siteFor(host)?.reference,
  )
  t.same(owners, ['SOFTINST-3', 'SOFTINST-2', 'SOFTINST-1', undefined, undefined])
})

t.test('each scheme has its backend', async (t) => {
  const site = {
    custom_domain: 'a.test',
    url: 'http://[::1]:81/x/',
    'https-url': 'https://localhost',
    'https-only': 'No',
    'ssl-proxy-verify': 'Yes',
  }
  const route = (secure) => tableOf(review(site)).route({ secure, host: 'a.test:8080', uri: '/' })
  t.same(route(false), { action: 'proxy', transport: 'plain', dial: '[::1]:81', prefix: '/x' })
  t.same(route(true), { action: 'proxy', transport: 'verified-tls', dial: 'localhost:443', prefix: '' })
})

t.test('no text of a site reaches Caddy as syntax', async (t) => {
  await forAll(t, 'any host and path', [fc.oneof(fc.constant('backend'), hostileText), hostileText], (host, path) => {
    const route = tableOf(review({ url: `http://${host}/${path}` })).route({
      secure: true,
      host: 'softinst1.example.test',
      uri: '/',
    })
    return route.action === 'refuse' || (/^[\w.:[\]-]+$/.test(route.dial) && /^[!-#%-z|~]*$/.test(route.prefix))
  })
})
