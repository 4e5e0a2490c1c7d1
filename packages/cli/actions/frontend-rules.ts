import { isIP } from 'node:net'
import { UserError } from '#runtime/errors'
import { withoutBrackets } from '#runtime/formats/hosts'
import { parseValidJson } from '#runtime/formats/schema'
import { formatEndpoint } from '#runtime/system/address'
import { Listeners } from '#types/frontend'
import type { InstanceView, ServiceView } from '#types/service'
import type { CommandContext } from './context.ts'

interface RuleFlags {
  public?: string[]
  node?: string
}

function noRulesError(message: string, remedy: string): UserError {
  return new UserError({ code: 'NO_RULES', message, remedy })
}

function rulesFor(publicAddress: string, { addresses, https, http, http3Port }: Listeners): string[] {
  const family = isIP(publicAddress)
  if (!family) throw noRulesError(`${JSON.stringify(publicAddress)} is no IP address.`, 'Give an IPv4 or IPv6 address.')
  const host = addresses.find((address) => isIP(address) === family)
  if (!host)
    throw noRulesError(`The node has no IPv${family} address.`, 'Give it one with the parameter extra-addresses.')
  const ports: [protocol: string, from: number, to: number][] = [
    ['tcp', 443, https],
    ['tcp', 80, http],
    ['udp', http3Port ?? 443, https],
  ]
  // The machine's own packets do not pass PREROUTING.
  const rules = ['PREROUTING', 'OUTPUT'].flatMap((chain) =>
    ports.map(([protocol, from, port]) => {
      const match = `-t nat -A ${chain} -p ${protocol} -d ${publicAddress} --dport ${from}`
      return `${family === 6 ? 'ip6tables' : 'iptables'} ${match} -j DNAT --to-destination ${formatEndpoint({ host, port })}`
    }),
  )
  if (!host.startsWith('127.')) return rules
  const explanation =
    '# The node has a loopback address. These two let packets from outside reach it, and nothing else there.'
  const dropOthers = 'iptables -A INPUT ! -i lo -d 127.0.0.0/8 -m conntrack ! --ctstate DNAT -j DROP'
  return [...rules, explanation, dropOthers, 'sysctl -w net.ipv4.conf.all.route_localnet=1']
}

function publicAddresses(service: ServiceView, node: InstanceView, flags: RuleFlags): string[] {
  const nodeParameter = `-frontend-config-${node.title.split('-').at(-1)}-public-ipv4`
  const published = service.parameters[nodeParameter] || service.parameters['public-ipv4']
  if (flags.public) return flags.public.map(withoutBrackets)
  if (published) return [published.trim()]
  throw noRulesError(`${service.title} has no public-ipv4.`, 'Give its public address with --public.')
}

export async function frontendRulesCommand(
  { master, flags, show }: CommandContext<RuleFlags>,
  title: string,
): Promise<void> {
  const service = await master.service(title)
  const nodes = service.instances.flatMap((node) => {
    const published = service.connection[`${node.title}-listeners`]
    if (!published || (flags.node ?? node.title) !== node.title) return []
    const listeners = parseValidJson(Listeners, published, node.title)
    const rules = publicAddresses(service, node, flags).flatMap((address) => rulesFor(address, listeners))
    return { node: node.title, computer: node.computer, rules }
  })
  if (nodes.length === 0) {
    throw noRulesError(`${title} has no such frontend node yet.`, `"slapstack info ${title}" shows its instances.`)
  }
  const blocks = nodes.map(({ node, computer, rules }) =>
    [`# For ${node}, as root on ${computer}:`, ...rules].join('\n'),
  )
  show(nodes, blocks.join('\n\n'))
}
