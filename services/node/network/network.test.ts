import { join } from 'node:path'
import fc from 'fast-check'
import t from 'tap'
import { parseSubnet } from '#runtime/formats/subnets'
import { output } from '#test/processes'
import { forAll } from '#test/properties'
import { scratch } from '#test/scratch'
import { parseListeners } from './listeners.ts'
import { FALLBACK_METRIC, findClash } from './routes.ts'
import { chooseEndpoint } from './tunnels.ts'
import { ensureKeyPair } from './wireguard.ts'

const SUBNET = '10.217.0.0/16'

t.test("a key pair is one that WireGuard's own tool agrees with, and stays the same", async (t) => {
  const file = join(scratch(t), 'key')
  const pair = await ensureKeyPair(file)
  t.equal((await output('wg', ['pubkey'], { input: pair.privateKey })).trim(), pair.publicKey)
  t.same(await ensureKeyPair(file), pair)
})

t.test('a route clashes if it overlaps the subnet', async (t) => {
  for (const dst of ['10.0.0.0/8', SUBNET, '10.217.3.0/24', '10.217.3.4'])
    t.equal(findClash(SUBNET, [{ dst, dev: 'eth1' }]), `${dst} on eth1`)
  const harmless = [
    { dst: 'default', dev: 'eth0' },
    { dst: '0.0.0.0/1', dev: 'tun0' },
    { dst: SUBNET, dev: 'slapstack0' },
    { dst: '10.217.1.2', dev: 'slappart0' },
    { dst: SUBNET, metric: FALLBACK_METRIC },
  ]
  t.equal(findClash(SUBNET, harmless), undefined)
  await forAll(
    t,
    'within 10.0.0.0/8, only those in the subnet do',
    [fc.nat(255), fc.nat(255)],
    (second, third) => (findClash(SUBNET, [{ dst: `10.${second}.${third}.0/24` }]) !== undefined) === (second === 217),
  )
})

t.test('a subnet is a private /16', async (t) => {
  for (const text of [SUBNET, '172.31.0.0/16', '100.64.0.0/16']) t.equal(parseSubnet(` ${text}\r\n`), text)
  for (const text of [
    '10.217.0.0/24',
    '10.217.1.0/16',
    '10.256.0.0/16',
    '10.017.0.0/16',
    '172.32.0.0/16',
    '127.1.0.0/16',
    'fd00::/16',
    '',
  ])
    t.throws(() => parseSubnet(text), { code: 'BAD_SUBNET' }, text)
})

t.test('the listeners are those that another machine could reach', async (t) => {
  const printed = `udp UNCONN 0 0 127.0.0.53%lo:53 0.0.0.0:* users:(("systemd-resolve",pid=3,fd=14))
udp UNCONN 0 0 192.0.2.2%eth0:68 0.0.0.0:* users:(("systemd-network",pid=4,fd=18))
udp UNCONN 0 0 [fe80::1]%eth0:546 [::]:*
tcp LISTEN 0 128 0.0.0.0:2222 0.0.0.0:* users:(("sshd",pid=5,fd=3))
tcp LISTEN 0 511 *:5443 *:* users:(("node",pid=6,fd=20))
tcp LISTEN 0 128 [::]:22 [::]:* users:(("systemd",pid=1,fd=4))
tcp LISTEN 0 128 [::1]:25 [::]:*
tcp LISTEN 0 128 [::ffff:127.0.0.1]:8005 *:*
`
  t.same(
    parseListeners(printed).map(({ port, program }) => `${port} ${program}`),
    ['68 systemd-network', '546 ', '2222 sshd', '5443 node', '22 systemd'],
  )
})

t.test('a peer is sought where it last answered, and where the master says once that fails', async (t) => {
  const live = { endpoint: '192.0.2.1:40000', hasShakenHands: true }
  const remembered = '192.0.2.1:30000'
  t.equal(chooseEndpoint({ live, remembered, isBroken: false }), 'present')
  t.equal(chooseEndpoint({ live: undefined, remembered, isBroken: false }), 'remembered')
  t.equal(chooseEndpoint({ live: undefined, remembered: undefined, isBroken: false }), 'announced')
  t.equal(chooseEndpoint({ live, remembered, isBroken: true }), 'announced')
})
