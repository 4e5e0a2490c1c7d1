import { quote } from 'shlex'
import t from 'tap'
import { member } from '#test/cluster'
import { eventually } from '#test/processes'
import { rentServers } from '#test/rented-servers'
import { ShellService, writeShellRelease } from '#test/shell-service'
import { testPage } from '../manual/guide/runner.ts'
import { RENTED_SERVERS_PAGE } from '../manual/guide/tours.ts'

const WAIT_MS = 180_000
const WAIT = '--wait --timeout 600'
const { internet, servers } = await rentServers(t, process.env.PACKAGE_LAYER, process.env.SYSTEM)
const [server1, server2, server3] = servers
const visitor = await internet.addHost(9)
const serverOf = ({ computer }) => servers[Number(computer.slice('COMP-'.length)) - 1]
const shop = () => server1.json('info shop')
const sql = async (text) =>
  (await server1.output(`psql -qAt ${quote((await shop()).connection.url)} -c ${quote(text)}`)).trim()
const isWhole = async () => {
  const { status, groups } = await shop()
  return status === 'ok' && groups[0].replication.quorum.length === 2
}
const visit = async (address) =>
  (
    await visitor.run(
      'curl',
      '-sk',
      '--max-time',
      '10',
      '--resolve',
      `www.example.org:443:${address}`,
      'https://www.example.org/',
    )
  ).stdout
const range = (first, last) => Array.from({ length: last - first + 1 }, (_unused, index) => first + index)

/** Scans a server on all ports below 10,000, which include those of every built-in release, and on those of links. */
async function scan(address) {
  const open = []
  for (let first = 1; first < 10_000; first += 2500)
    open.push(...(await visitor.openPorts(address, range(first, first + 2499))))
  return [...open, ...(await visitor.openPorts(address, range(17_001, 17_010)))]
}

// Ubuntu has systemd listen in place of sshd.
const SSH_UNIT = process.env.SYSTEM.startsWith('ubuntu') ? 'ssh.socket' : 'ssh.service'
for (const server of servers)
  await server.output(`systemctl disable --now ssh.socket ssh.service; systemctl enable --now ${SSH_UNIT}`)
testPage(t, RENTED_SERVERS_PAGE, { shells: { server1, server2, server3 } })

t.test('SSH stays open when it moves to another port', async (t) => {
  await server2.output(
    `echo 'Port 2222' >/etc/ssh/sshd_config.d/port.conf; systemctl daemon-reload; systemctl restart ${SSH_UNIT}`,
  )
  await eventually(async () => (await visitor.openPorts(server2.host.ipv4, [2222])).length === 1)
  t.match(await server2.output('nft list chain inet slapstack own_ports'), 'tcp dport 2222 accept')
})

t.test('a program is installed only where it is needed', async (t) => {
  const has = async (server, name) => (await server.run(`command -v ${name}`)).status === 0
  t.same(
    [await has(server1, 'caddy'), await has(server1, 'mariadb'), await has(server1, 'haproxy')],
    [true, false, false],
  )
})

t.test('these machines have no cgroup controllers, and both the request and doctor say so', async (t) => {
  t.match((await shop()).warnings, [
    /limit on memory is not enforced on COMP-1, COMP-2, COMP-3, because the cgroup controller/,
  ])
  t.match(
    (await server3.run('slapstack doctor')).text,
    /warning +limits +memory.*memory, cpus, processes: Run the agent/s,
  )
})

t.test('from outside, only SSH, the master and the frontend answer', async (t) => {
  for (const address of [server1.host.ipv4, server1.host.ipv6]) t.same(await scan(address), [22, 80, 443, 5443])
  for (const address of [server2.host.ipv4, server2.host.ipv6]) t.same(await scan(address), [2222])
  t.equal(await visit(server1.host.ipv4), 'Hello, world')
  t.equal(await visit(`[${server1.host.ipv6}]`), 'Hello, world')
})

t.test('the database fails over when its server dies, and takes that server back after a boot', async (t) => {
  await eventually(isWhole, WAIT_MS)
  await sql('CREATE TABLE orders AS SELECT generate_series(1, 100000) AS number')
  const { url } = (
    await server1.json(`request app builtin:hello --link name=shop:url --sla computer_guid=COMP-1 ${WAIT}`)
  ).connection
  const link = (await server1.output(`curl -sS ${url}`)).replace('Hello, ', '')
  const lost = serverOf(member(await shop(), 'postgres0'))
  await lost.pullPlug()
  const start = Date.now()
  await eventually(
    () => server1.output(`PGCONNECT_TIMEOUT=2 psql ${quote(link)} -c 'INSERT INTO orders VALUES (0)'`),
    WAIT_MS,
  )
  t.comment(`The link took a write again after ${(Date.now() - start) / 1000} s.`)
  t.equal(await sql('SELECT count(*) FROM orders'), '100001')
  await lost.switchOn()
  await eventually(isWhole, WAIT_MS)
})

t.test('every server comes back from a reboot, also with another address', async (t) => {
  for (const [server, number] of [[server3], [server2, 4], [server1]]) {
    await server.shutDown()
    await server.switchOn(number)
    await eventually(
      async () => (await server1.json('computer list')).every(({ silent, unreported }) => !silent && unreported === 0),
      WAIT_MS,
    )
    await eventually(isWhole, WAIT_MS)
  }
  t.equal(await sql('SELECT count(*) FROM orders'), '100001')
  t.equal(await eventually(() => visit(server1.host.ipv4)), 'Hello, world')
})

t.test('a restart of the agent disturbs no service', async (t) => {
  const pids = () => server1.output('pgrep --exact "caddy|haproxy|wireguard-go"')
  const before = await pids()
  await server1.output('systemctl restart slapstack-node')
  for (const title of ['app', 'front']) await server1.json(`bang ${title} ${WAIT}`)
  t.equal(await pids(), before)
})

t.test("the system's MariaDB streams, and its rsync carries a backup", async (t) => {
  await server1.json(`request blog builtin:mariadb --type resilient ${WAIT}`)
  await server1.json('switchover blog --timeout 600')
  for (const title of ['blog', 'shop']) {
    await eventually(() => server1.json(`backup run ${title} --timeout 600`), WAIT_MS)
    t.ok((await server1.json(`backup list ${title}`)).length > 0)
  }
  await server1.json(`destroy blog --yes --purge ${WAIT}`)
})

async function requestShell() {
  const release = await writeShellRelease(server2, '/opt/shell')
  await server1.json(`supply ${release} COMP-2 ${WAIT}`)
  return new ShellService(server2, await server1.json(`request shell ${release} --sla computer_guid=COMP-2 ${WAIT}`))
}

t.test('a partition gets the name servers behind systemd-resolved', async (t) => {
  // These are the files that systemd-resolved keeps, and it replaces them as it goes.
  const write = (name, address) =>
    server2.output(`cd /run/systemd/resolve; echo 'nameserver ${address}' >new; mv new ${name}`)
  await server2.output('mkdir -p /run/systemd/resolve; ln -sf /run/systemd/resolve/stub-resolv.conf /etc/resolv.conf')
  await write('stub-resolv.conf', '127.0.0.53')
  await write('resolv.conf', visitor.ipv4)
  const shell = await requestShell()
  await write('stub-resolv.conf', '127.0.0.53')
  t.equal(await shell.output('cat /etc/resolv.conf'), `nameserver ${visitor.ipv4}`)
})

t.test("Docker's and ufw's rules stay as they are, and the cluster works beside them", async (t) => {
  const shell = await requestShell()
  const { url } = (await server1.json('info app')).connection
  const reachesCluster = async () => (await shell.statusOf(url)) === 200
  await server2.output('DEBIAN_FRONTEND=noninteractive apt-get install --yes --no-install-recommends docker.io ufw >&2')
  // This is what Docker does when it starts on a machine that does not forward yet.
  await eventually(() => server2.output('iptables --list DOCKER-USER --numeric && iptables --policy FORWARD DROP'))
  await eventually(reachesCluster)

  await server2.output(
    'ufw allow 2222/tcp; ufw allow 8000/tcp; ufw --force enable; systemd-run python3 -m http.server 8000',
  )
  const { text } = await server2.run('slapstack doctor')
  t.match(text, 'ufw blocks 51820/udp')
  for (const [, commands] of text.matchAll(/Run: (ufw .*)/g)) await server2.output(commands)
  t.notMatch((await server2.run('slapstack doctor')).text, /error/)
  await eventually(async () => (await visitor.openPorts(server2.host.ipv4, [2222, 8000])).length === 2)
  await eventually(reachesCluster)

  const othersRules = () => server2.output('iptables --list-rules | grep -v "DOCKER-USER.*slap"')
  const before = await othersRules()
  t.match(await server2.run('slapstack leave --yes'), { status: 0, text: 'has left the cluster' })
  t.equal(await othersRules(), before)
  const traces =
    'iptables --list-rules DOCKER-USER; nft list tables; ip link; ip netns; systemctl list-unit-files; ls /dev/shm; ps ax -o comm'
  t.notMatch(await server2.output(traces), /slap|wireguard-go|postgres\n/)
})
