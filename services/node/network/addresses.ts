import { runIp } from './tools.ts'

export interface OwnAddress {
  device: string
  address: string
  prefix: number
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

/** Takes away those of the addresses that `ensureAddresses` has added. One with a wider prefix is the machine's own. */
export async function removeAddresses(addresses: readonly string[], device: string): Promise<void> {
  const added = (await ownAddresses()).filter(
    (own) =>
      own.device === device && addresses.includes(own.address) && own.prefix === (own.address.includes(':') ? 128 : 32),
  )
  const commands = added.map(({ address, prefix }) => `address delete ${address}/${prefix} dev ${device}`)
  if (commands.length > 0) await runIp(['-batch', '-'], commands.join('\n'))
}
