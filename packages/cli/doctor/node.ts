import { AgentClient } from '#client/apis/agent'
import { withClient } from '#client/transport/connection'
import { apiPath } from '#client/transport/paths'
import { describeError, errorCode } from '#runtime/errors'
import { SECOND } from '#runtime/time'
import { findFirewallProblems } from '#services/node/network/firewall'
import { allRoutes, findClash } from '#services/node/network/routes'
import { type NetworkSettings, networkStateIn } from '#services/node/network/state'
import { describeBrokenTunnel, isReachable } from '#services/node/network/tunnels'
import { readPeers } from '#services/node/network/wireguard'
import { hostRecordIn } from '#services/node/sandbox/host'
import { hasReachableResolver } from '#services/node/sandbox/private-folders'
import { NodeLayout } from '#services/node/state/layout'
import { lockNode } from '#services/node/state/lock'
import type { LimitName } from '#types/limits'
import { type JoinSettings, joinedCaFile } from '../machines/node.ts'
import { checkCertificate } from './certificates.ts'
import { checkClock } from './cluster.ts'
import type { Diagnostic } from './diagnostic.ts'

const START_AGENT =
  'Run "systemctl restart slapstack-node", or "slapstack node". "journalctl -u slapstack-node" shows its log.'
const CONTROLLER_CURE =
  'Run the agent under systemd with "slapstack systemd". If /proc/cgroups shows the controller as off, remove cgroup_disable from the kernel\'s command line. In a container, have its host delegate the controller.'

function checkAgent(layout: NodeLayout): Diagnostic {
  const about = { topic: 'cluster', name: 'agent' } as const
  try {
    lockNode(layout)()
    return { ...about, status: 'error', found: 'It is not running.', remedy: START_AGENT }
  } catch (error) {
    if (errorCode(error) !== 'ALREADY_RUNNING') throw error
    return { ...about, status: 'ok', found: 'running' }
  }
}

async function checkMaster(layout: NodeLayout, masterUrl: string): Promise<Diagnostic[]> {
  const about = { topic: 'port', name: "the master's" } as const
  const tls = {
    ca: { file: joinedCaFile(layout.root) },
    credential: layout.computerCredential,
    connectTimeoutMs: 5 * SECOND,
  }
  try {
    const { headers } = await withClient(new AgentClient(masterUrl, tls), (master) =>
      master.call('GET', apiPath(['me'])),
    )
    return [
      { ...about, status: 'ok', found: `answers at ${masterUrl}` },
      checkClock(Date.now() - Date.parse(`${headers.date}`)),
    ]
  } catch (error) {
    const cause = error instanceof Error ? errorCode(error.cause) : undefined
    if (cause !== 'UND_ERR_CONNECT_TIMEOUT') return [{ ...about, status: 'error', found: describeError(error) }]
    const remedy = "Check that its machine is on, and open that port in its firewall and in its provider's."
    return [{ ...about, status: 'error', found: `${masterUrl} does not answer, as if its port were blocked.`, remedy }]
  }
}

async function checkTunnels(layout: NodeLayout, settings: NetworkSettings): Promise<Diagnostic[]> {
  const { config } = (await networkStateIn(layout).read()) ?? {}
  const live = await readPeers()
  if (!config || !live)
    return [
      { topic: 'network', name: 'WireGuard', status: 'error', found: 'Its device is missing.', remedy: START_AGENT },
    ]
  const tunnels = config.peers.map(async (peer): Promise<Diagnostic> => {
    const about = { topic: 'network', name: `tunnel to ${peer.computer}` } as const
    if (await isReachable(peer))
      return { ...about, status: 'ok', found: `answers at ${live.get(peer.publicKey)?.endpoint ?? peer.host}` }
    const { found, remedy } = describeBrokenTunnel(peer, live.get(peer.publicKey), settings.port)
    return { ...about, status: 'error', found, remedy }
  })
  const diagnostics = await Promise.all(tunnels)
  const clash = findClash(config.subnet, await allRoutes())
  if (!clash) return diagnostics
  const found = `The route to ${clash} clashes with ${config.subnet}.`
  return [...diagnostics, { topic: 'network', name: 'routes', status: 'error', found, remedy: 'Take that route away.' }]
}

async function checkPrivateNetwork(
  layout: NodeLayout,
  settings: NetworkSettings,
  masterUrl: string,
): Promise<Diagnostic[]> {
  const diagnostics = await checkTunnels(layout, settings)
  for (const problem of await findFirewallProblems(settings, masterUrl))
    diagnostics.push({ topic: 'port', name: 'firewall', status: 'error', ...problem })
  if (await hasReachableResolver()) return diagnostics
  const found = 'Partitions cannot look up names, since /etc/resolv.conf names no server beyond loopback.'
  return [
    ...diagnostics,
    { topic: 'network', name: 'DNS', status: 'warning', found, remedy: 'Add a name server there.' },
  ]
}

/** Shows what the agent has found, since the limits depend on its cgroup and not on that of this command. */
async function checkLimits(layout: NodeLayout): Promise<Diagnostic[]> {
  const record = await hostRecordIn(layout).read()
  if (!record) return []
  const { unenforced, canMount } = record
  const names: LimitName[] = ['memory', 'cpus', 'processes']
  const diagnostics = names.map((name): Diagnostic => {
    const reason = unenforced[name]
    if (!reason) return { topic: 'limits', name, status: 'ok', found: 'enforced' }
    return {
      topic: 'limits',
      name,
      status: 'warning',
      found: `It is not enforced here, because ${reason}.`,
      remedy: CONTROLLER_CURE,
    }
  })
  diagnostics.push({
    topic: 'limits',
    name: 'disk',
    status: 'ok',
    found: unenforced.disk ? `measured, because ${unenforced.disk}` : 'enforced',
  })
  if (canMount) return diagnostics
  const found = "Partitions see each other's processes and temporary files."
  const remedy = 'Run the agent as root, on Linux 5.8 or later. In a container it needs SYS_ADMIN.'
  return [...diagnostics, { topic: 'limits', name: 'sandbox', status: 'warning', found, remedy }]
}

/** Checks a machine that has joined a cluster. */
export async function checkNode(dir: string, { masterUrl, network }: JoinSettings): Promise<Diagnostic[]> {
  const layout = new NodeLayout(dir)
  const renewal = 'The agent renews it once the master answers.'
  return [
    checkAgent(layout),
    await checkCertificate("the computer's", layout.computerCredential.certFile, renewal, Date.now()),
    ...(await checkMaster(layout, masterUrl)),
    ...(network ? await checkPrivateNetwork(layout, network, masterUrl) : []),
    ...(await checkLimits(layout)),
  ]
}
