import { createSocket } from 'node:dgram'
import { once } from 'node:events'
import { UserError } from '#runtime/errors'
import { isRoot } from '#runtime/system/privileges'
import { openPortsOf } from '#services/node/network/firewall'
import { findListeners, findSshPorts } from '#services/node/network/listeners'
import { findOtherFirewalls } from '#services/node/network/other-firewalls'
import { allRoutes, findClash } from '#services/node/network/routes'
import { type NetworkSettings, networkStateIn } from '#services/node/network/state'
import { createKernelDevice, readPeers, removeDevice } from '#services/node/network/wireguard'
import { isolationObstacle } from '#services/node/sandbox/users'
import type { NodeLayout } from '#services/node/state/layout'
import {
  installPackages,
  missingPackages,
  NODE_PROGRAMS,
  PRIVATE_NETWORK_PROGRAMS,
} from '../../../scripts/system-packages.js'

/** These UDP ports belong to clients, which need no way in. */
const CLIENT_PORTS = ['68', '123', '546', '5353', '5355']

function cannotJoin(message: string, remedy: string): UserError {
  return new UserError({ code: 'NO_PRIVATE_NETWORK', message: `${message} Nothing was changed.`, remedy })
}

export function requireRoot(): void {
  if (!isRoot()) throw cannotJoin('Setting up a private network needs root.', 'Run the command with sudo.')
}

/** Installs what every node needs. The programs of a release are installed when an instance first needs them. */
export function installNodePrograms(): void {
  const { 'wireguard-go': _userspace, ...always } = PRIVATE_NETWORK_PROGRAMS
  installPackages(missingPackages({ ...NODE_PROGRAMS, ...always }))
}

export async function refuseClash(subnet: string): Promise<void> {
  const clash = findClash(subnet, await allRoutes())
  if (!clash) return
  const remedy = 'Take that route away, or give the cluster another subnet with "slapstack init --subnet".'
  throw cannotJoin(`The private network ${subnet} clashes with this machine's route to ${clash}.`, remedy)
}

async function requireFreePort(port: number): Promise<void> {
  const socket = createSocket('udp4').bind(port)
  try {
    await once(socket, 'listening')
  } catch {
    throw cannotJoin(`Another program has the UDP port ${port}.`, 'Choose one for WireGuard with --wireguard-port.')
  } finally {
    socket.close()
  }
}

/** Makes sure that this machine can be in the private network, and installs what that needs. */
export async function prepareMachine(layout: NodeLayout, subnet: string, { port }: NetworkSettings): Promise<void> {
  requireRoot()
  const obstacle = await isolationObstacle(layout.root)
  if (obstacle) throw cannotJoin(`Partitions cannot have users of their own: ${obstacle}.`, 'Use the usual folder.')
  installNodePrograms()
  await refuseClash(subnet)
  if (await readPeers()) {
    if (await networkStateIn(layout).read()) return
    throw cannotJoin('Another node of this machine is in a private network.', 'Run "slapstack leave" for its folder.')
  }
  await requireFreePort(port)
  if (await createKernelDevice()) await removeDevice(undefined)
  else installPackages(missingPackages(PRIVATE_NETWORK_PROGRAMS))
}

function covers(ports: string, port: string): boolean {
  const [first = 0, last = first] = ports.split('-').map(Number)
  return Number(port) >= first && Number(port) <= last
}

/** Says which ports of the machine answer from outside, and names the programs that the firewall has cut off. */
export async function describeFirewall(settings: NetworkSettings, masterUrl: string): Promise<string[]> {
  if ((await findOtherFirewalls()).guardsInput)
    return ["The machine's own firewall goes on deciding which of its ports are open."]
  const sshPorts = await findSshPorts()
  const open: Record<string, string[]> = {
    tcp: [...sshPorts, ...openPortsOf('tcp', settings, masterUrl)],
    udp: [...CLIENT_PORTS, ...openPortsOf('udp', settings, masterUrl)],
  }
  const closed = (await findListeners())
    .filter(({ protocol, port }) => !open[protocol]?.some((ports) => covers(ports, port)))
    .map(({ protocol, port, program }) => `${port}/${protocol}${program && ` (${program})`}`)
  const chosen = settings.openPorts.map((ports) => `${ports}, `).join('')
  const summary = `From outside, only SSH (${sshPorts.join(', ')}), ${chosen}the master's port, WireGuard's, 80 and 443 are open.`
  if (closed.length === 0) return [summary]
  const remedy = 'To open one, run "slapstack node open PORT".'
  return [summary, `Warning: that closes ${[...new Set(closed)].join(', ')}. ${remedy}`]
}
