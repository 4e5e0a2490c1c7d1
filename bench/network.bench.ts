import { spawnSync } from 'node:child_process'
import { quote } from 'shlex'
import { installPackage } from '#test/booted-server'
import { member } from '#test/cluster'
import { eventually, output } from '#test/processes'
import { rentServers } from '#test/rented-servers'
import { elapsedMs, median, report, scoped } from './measure.ts'
import { atLeast, atMost } from './targets.ts'

const ROUNDS = 5
const WAIT = '--wait --timeout 600'
const PLAIN = '10.99.0'

async function install([first, ...others]) {
  const printed = await first.output('slapstack init --name master.test')
  // The servers are joined one after the other, as a person would paste the lines.
  for (const [index, line] of printed.match(/slapstack join .*/g).entries()) await others[index].output(line)
  await eventually(async () => (await first.json('computer list')).filter(({ silent }) => !silent).length === 3)
}

/** Joins two servers by a tunnel as wg-quick would make it, with the same WireGuard and the same MTU as the mesh. */
async function addPlainTunnel(pair) {
  const keys = await Promise.all(
    pair.map((server) => server.output('umask 077; wg genkey | tee plain.key | wg pubkey')),
  )
  for (const [index, server] of pair.entries()) {
    const other = 1 - index
    await server.output(`slapstack node open 51821/udp
      ip link add plain type wireguard 2>/dev/null || setsid wireguard-go plain >/dev/null 2>&1
      wg set plain listen-port 51821 private-key plain.key peer ${keys[other].trim()} endpoint ${pair[other].host.ipv4}:51821 allowed-ips ${PLAIN}.${other + 1}
      ip address add ${PLAIN}.${index + 1}/24 dev plain
      ip link set plain mtu $(cat /sys/class/net/slapstack0/mtu) up`)
  }
}

/** Returns the command that runs another in an instance's network namespace. */
const inPartition = ({ directory }, command) => `ip netns exec slapstack-${directory.split('/').at(-1)} ${command}`

/** The two paths take turns, so that other load on the machine slows both alike. */
async function compare(name, unit, paths, measure) {
  const results = paths.map(() => [])
  for (let round = 0; round < ROUNDS; round++)
    for (const [index, path] of paths.entries()) results[index].push(await measure(path))
  const [mesh, plain] = results.map(median)
  report(
    name,
    `${mesh.toFixed(1)} ${unit} through the mesh, ${plain.toFixed(1)} through a plain tunnel`,
    atLeast(mesh / plain, { floor: 0.75, aim: 0.95 }, ' of it'),
  )
}

async function measureTraffic([client, server]) {
  await addPlainTunnel([client, server])
  for (const machine of [client, server]) await machine.output('slapstack setup')
  const near = member(await client.json(`request near builtin:hello --sla computer_guid=COMP-1 ${WAIT}`), 'near')
  const far = member(await client.json(`request far builtin:hello --sla computer_guid=COMP-2 ${WAIT}`), 'far')
  // The same two servers listen once in a partition, and once on the machine itself.
  const paths = [
    {
      host: far.address,
      atServer: (command) => inPartition(far, command),
      atClient: (command) => inPartition(near, command),
    },
    { host: `${PLAIN}.2`, atServer: (command) => command, atClient: (command) => command },
  ]
  for (const [index, { host, atServer }] of paths.entries()) {
    const data = `/var/tmp/bench${index}`
    const asPostgres = (command) =>
      atServer(
        `runuser -u postgres -- sh -ec ${quote(`PATH=$(echo /usr/lib/postgresql/*/bin):$PATH; cd /; ${command}`)}`,
      )
    await server.output(
      asPostgres(`initdb ${data}; echo 'host replication all all trust' >>${data}/pg_hba.conf
      pg_ctl -D ${data} -l ${data}/log -o '-h ${host} -p 6000 -k ${data}' start; pgbench -h ${data} -p 6000 -i -s 5 postgres`),
    )
    await server.output(
      `head -c 20K /dev/urandom >${data}/page; systemd-run ${atServer(`caddy file-server --listen ${host}:6001 --root ${data}`)}`,
    )
  }

  await compare('Replication: a base backup of PostgreSQL', 'MB/s', paths, async ({ host, atClient }) => {
    const command = atClient(
      `pg_basebackup -h ${host} -p 6000 -U postgres --checkpoint=fast --wal-method=none --format=tar -D - | wc -c`,
    )
    const start = performance.now()
    return Number(await client.output(command)) / 1000 / (performance.now() - start)
  })
  await compare('Site traffic: pages of 20 kB over 64 connections', 'requests a second', paths, async ({ host }) => {
    const [program, ...parameters] = wrkIn(client, near, host === far.address, `http://${host}:6001/page`)
    return Number(/Requests\/sec:\s+([\d.]+)/.exec(await output(program, parameters))[1])
  })
}

/** wrk is this machine's, so it enters only the network namespace. */
function wrkIn({ init }, { directory }, isInPartition, url) {
  const namespace = isInPartition ? `root/run/netns/slapstack-${directory.split('/').at(-1)}` : 'ns/net'
  return ['nsenter', `--net=/proc/${init}/${namespace}`, 'wrk', '--threads=1', '--connections=64', '--duration=5s', url]
}

await scoped(async (t) => {
  const layer = process.env.PACKAGE_LAYER
  if (!layer) {
    // npm and debootstrap need the internet, which the namespaces do not reach.
    await output(process.execPath, ['scripts/server-systems.js', 'debian-12'])
    const env = { ...process.env, PACKAGE_LAYER: await installPackage(t) }
    process.exitCode = spawnSync('unshare', ['--net', '--mount', ...process.argv], { stdio: 'inherit', env }).status
    return
  }
  const { servers } = await rentServers(t, layer, 'debian-12')
  const seconds = (await elapsedMs(() => install(servers))) / 1000
  report(
    'From an installed package to three joined computers',
    `${seconds.toFixed(1)} s`,
    atMost(seconds, { floor: 60 }, ' s'),
  )
  await measureTraffic(servers)
})
