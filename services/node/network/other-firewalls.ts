// A packet must pass every table of nftables, so ours cannot let through what ufw's or Docker's rules drop.

import type { NetworkProblem } from '#types/network'
import { NFT_TABLE, TUNNEL_DEVICE } from './devices.ts'
import { runTool, tryTool } from './tools.ts'

const OUR_DEVICES = 'slap+'
const DOCKER_RULES = ['-i', '-o'].map((side) => ['DOCKER-USER', side, OUR_DEVICES, '-j', 'ACCEPT'])

interface Chain {
  family: string
  table: string
  name: string
  hook?: string
  policy?: string
}

export interface OtherFirewalls {
  /** Whether another firewall decides which of the machine's ports are open. */
  guardsInput: boolean
  /** The tables that drop all packets which their rules do not accept, by hook. */
  dropping: Chain[]
  /** The commands whose tables have Docker's chain for the rules of others. */
  dockerTools: string[]
  hasUfw: boolean
}

export async function findOtherFirewalls(): Promise<OtherFirewalls> {
  const { nftables }: { nftables: { chain?: Chain }[] } = JSON.parse(await runTool(['nft', '--json', 'list', 'chains']))
  const chains = nftables.flatMap(({ chain }) => (chain && chain.table !== NFT_TABLE ? chain : []))
  const dropping = chains.filter(({ policy }) => policy === 'drop')
  return {
    guardsInput: dropping.some(({ hook }) => hook === 'input') || chains.some(({ table }) => table === 'firewalld'),
    dropping,
    dockerTools: chains.filter(({ name }) => name === 'DOCKER-USER').map(({ family }) => `${family}tables`),
    hasUfw: chains.some(({ name }) => name === 'ufw-user-input'),
  }
}

/** Docker drops all that a machine forwards, and offers the chain DOCKER-USER for exceptions. */
export async function passDocker({ dockerTools }: OtherFirewalls): Promise<void> {
  for (const tool of dockerTools) {
    for (const rule of DOCKER_RULES) {
      if ((await tryTool([tool, '--check', ...rule])).failure) await runTool([tool, '--insert', ...rule])
    }
  }
}

export async function removeDockerRules({ dockerTools }: OtherFirewalls): Promise<void> {
  for (const tool of dockerTools) for (const rule of DOCKER_RULES) await tryTool([tool, '--delete', ...rule])
}

/** The ports that a machine needs open, in the notation of ufw, such as 51820/udp. */
export type NeededPorts = readonly string[]

/** Finds what another firewall blocks. A table that names a port or our devices is taken to let them through. */
export async function blockedByOthers(
  { dropping, hasUfw }: OtherFirewalls,
  needed: NeededPorts,
): Promise<NetworkProblem[]> {
  const ports = new Set<string>()
  let blocksForwarding = false
  for (const { family, table, hook } of dropping.filter((chain) => chain.family !== 'ip6')) {
    const rules = (await tryTool(['nft', '--numeric', 'list', 'table', family, table])).output
    if (hook === 'forward' && !rules.includes('"slap*"')) blocksForwarding = true
    const isNamed = (port: string): boolean =>
      new RegExp(`dport.*\\b${Number.parseInt(port, 10)}\\b.* accept`).test(rules)
    if (hook === 'input') for (const port of needed) if (!isNamed(port)) ports.add(port)
  }
  const name = hasUfw ? 'ufw' : 'Another firewall'
  const problems: NetworkProblem[] = []
  if (ports.size > 0) {
    const remedy = hasUfw ? `Run: ${[...ports].map((port) => `ufw allow ${port}`).join('; ')}` : 'Open that there.'
    problems.push({ found: `${name} blocks ${[...ports].join(' and ')}.`, remedy })
  }
  if (blocksForwarding) {
    const remedy = hasUfw
      ? `Run: ufw route allow in on ${OUR_DEVICES}; ufw route allow out on ${OUR_DEVICES}`
      : `Let it forward from and to the devices "slap*", such as ${TUNNEL_DEVICE}. slapstack filters those itself.`
    problems.push({ found: `${name} blocks the traffic of the partitions.`, remedy })
  }
  return problems
}
