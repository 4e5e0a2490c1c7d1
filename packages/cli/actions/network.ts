import { DEFAULT_SUBNET } from '#runtime/formats/subnets'
import { formatEndpoint } from '#runtime/system/address'
import type { NetworkView } from '#types/network'
import { paint, paragraphs, type TerminalText } from '../terminal/output.ts'
import { tableOrMessage } from '../terminal/tables.ts'
import type { CommandContext } from './context.ts'

function describeTunnels(unreachable: string[] | null): TerminalText {
  if (!unreachable) return paint('pending', 'unknown')
  return unreachable.length === 0 ? paint('ok') : paint('error', `none to ${unreachable.join(', ')}`)
}

function describeNetwork({ subnet, computers }: NetworkView): TerminalText {
  const rows = computers.map((member) => [
    member.computer,
    member.subnet,
    formatEndpoint(member),
    describeTunnels(member.unreachable),
  ])
  return paragraphs(
    `The private network is ${subnet}.`,
    tableOrMessage(
      ['COMPUTER', 'SUBNET', 'ENDPOINT', 'TUNNELS'],
      rows,
      "No computer has joined it. Begin with the master's machine.",
    ),
  )
}

export async function showNetworkCommand({ master, show }: CommandContext): Promise<void> {
  const network = await master.network()
  show(network, describeNetwork(network))
}

export async function createNetworkCommand({ master, show }: CommandContext, subnet = DEFAULT_SUBNET): Promise<void> {
  const network = await master.createNetwork(subnet)
  show(network, describeNetwork(network))
}
