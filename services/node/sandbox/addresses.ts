import { UserError } from '#runtime/errors'
import { describeFailure, runProgram } from '#runtime/system/programs'
import { MINUTE } from '#runtime/time'

export interface OwnAddress {
  device: string
  address: string
  prefix: number
}

export async function runIp(parameters: string[], input?: string): Promise<string> {
  const env = { PATH: `${process.env.PATH}:/usr/sbin:/sbin` }
  const outcome = await runProgram(['ip', ...parameters], { timeoutMs: MINUTE, capture: true, input, env })
  if (!outcome.failure) return outcome.output
  throw new UserError({
    code: 'NETWORK_UNUSABLE',
    message: describeFailure('"ip"', outcome),
    remedy: 'Adding addresses needs root, or NET_ADMIN in a container. Else give only addresses that the machine has.',
  })
}

/** Lists the machine's addresses, including those of a link that is down, which Node.js leaves out. */
export async function ownAddresses(): Promise<OwnAddress[]> {
  const links: { ifname: string; addr_info: { local: string; prefixlen: number }[] }[] = JSON.parse(
    await runIp(['-json', 'address']),
  )
  return links.flatMap(({ ifname: device, addr_info: entries }) =>
    entries.map(({ local: address, prefixlen: prefix }) => ({ device, address, prefix })),
  )
}

/** Adds the addresses that the machine lacks, in a way that changes neither its routes nor its source address. */
export async function ensureAddresses(addresses: readonly string[], device: string): Promise<void> {
  const own = new Set((await ownAddresses()).map(({ address }) => address))
  const commands = addresses
    .filter((address) => !own.has(address))
    .map((address) =>
      address.includes(':')
        ? `address add ${address}/128 dev ${device} nodad preferred_lft 0`
        : `address add ${address}/32 dev ${device}`,
    )
  if (commands.length > 0) await runIp(['-batch', '-'], commands.join('\n'))
}
