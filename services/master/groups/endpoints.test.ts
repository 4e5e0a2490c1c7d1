import fc from 'fast-check'
import t from 'tap'
import { forAll, hostileText } from '#test/properties'
import { clientPortsOf, withMovedEndpoints } from './endpoints.ts'

const activeWith = (address, published, keys) => ({
  guid: 'SOFTINST-2',
  address,
  published,
  parameters: keys ? { 'resilient-endpoints': keys } : {},
})

t.test('only the host of an endpoint changes', async (t) => {
  const hosts = fc.constantFrom(['10.0.0.1', '10.0.0.1'], ['10.0.0.12', '10.0.0.12'], ['fd00::1', '[fd00::1]'])
  const starts = fc.constantFrom('http://', 'jdbc:postgresql://', 'mysql://u:10.0.0.1@', 'x://u:p%40@')
  const rests = fc.oneof(
    fc.constantFrom('', ':80', '?host=10.0.0.1'),
    hostileText.map((path) => `:5432/${path}`),
  )
  await forAll(
    t,
    'for any scheme, user and path',
    [hosts, hosts, starts, rests],
    ([from, fromHost], [to, toHost], start, rest) => {
      const url = start + fromHost + rest
      const moved = withMovedEndpoints({ url }, activeWith(from, { url }, 'url'), { guid: 'SOFTINST-3', address: to })
      return moved.url === start + toHost + rest
    },
  )
})

t.test('an endpoint on another host stays', async (t) => {
  const published = { url: 'https://10.0.0.12/' }
  const next = { guid: 'SOFTINST-3', address: '10.0.0.2' }
  t.same(withMovedEndpoints(published, activeWith('10.0.0.1', published, 'url missing'), next), published)
})

t.test("the clients' ports are those of the endpoints, or else all but the backup service's", async (t) => {
  const published = {
    url: 'http://[fd00::1]:8080/',
    admin: 'http://[fd00::1]:8081',
    'resilient-export-url': 'https://SOFTINST-2@[fd00::1]:9443',
  }
  t.same(clientPortsOf(activeWith('fd00::1', published, 'url')), [8080])
  t.same(clientPortsOf(activeWith('fd00::1', published)), [8080, 8081])
})
