import { BootedServer, systemFolder } from './booted-server.ts'
import { Internet } from './internet.ts'
import { output } from './processes.ts'

/** Boots three servers that are 20 ms apart. The second has a narrow link, and the third is behind NAT. */
export async function rentServers(t, packageLayer, system) {
  const internet = await Internet.create(t, { roundTripMs: 20 })
  // systemd-nspawn keeps files there, which must not outlast this mount namespace.
  await output('mount', ['--mkdir', '-t', 'tmpfs', 'nspawn', '/run/systemd/nspawn'])
  const hosts = [
    await internet.addHost(1),
    await internet.addHost(2, { mtu: 1460 }),
    await internet.addHost(3, { isBehindNat: true }),
  ]
  const layers = [packageLayer, systemFolder(system)]
  const servers = []
  for (const host of hosts)
    servers.push(
      await BootedServer.create(t, { name: `server${host.number}`, host, layers, masterAddress: hosts[0].ipv4 }),
    )
  return { internet, servers }
}
