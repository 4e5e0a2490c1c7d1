import { randomBytes } from 'node:crypto'
import { createSocket } from 'node:dgram'
import { lookup } from 'node:dns/promises'
import { isIPv6 } from 'node:net'
import ipaddr from 'ipaddr.js'
import { UserError } from '#runtime/errors'
import { withoutBrackets } from '#runtime/formats/hosts'
import { isLoopback, splitUrls } from '#runtime/system/address'
import { SECOND, sleep } from '#runtime/time'
import { type OwnAddress, ownAddresses } from '#services/node/network/addresses'
import { runIp } from '#services/node/network/tools'
import { expandAddresses } from './address-ranges.ts'

const DEFAULT_PARTITIONS = 10
const DISCARD_PORT = 9

export interface Addressing {
  address: string[]
  /** The interface is needed only if the machine does not have all the addresses yet. */
  interface?: string
}

function badAddress(message: string, remedy: string): UserError {
  return new UserError({ code: 'BAD_ADDRESS', message, remedy })
}

function isWithin(address: string, network: OwnAddress): boolean {
  if (isIPv6(address) !== isIPv6(network.address)) return false
  return ipaddr.parse(address).match(ipaddr.parse(network.address), network.prefix)
}

/** Returns the address from which this machine calls the master. */
async function sourceTowards(masterUrl: string, own: OwnAddress[]): Promise<OwnAddress> {
  const host = withoutBrackets(new URL(splitUrls(masterUrl)[0]).hostname)
  for (const { address } of await lookup(host, { all: true })) {
    const [route] = JSON.parse(await runIp(['-json', 'route', 'get', address]).catch(() => '[]'))
    const source = own.find((one) => one.address === route?.prefsrc)
    if (source && !isLoopback(source.address)) return source
  }
  throw badAddress('No address of this machine is fit for a partition.', 'Give one for each with --address.')
}

/**
 * Chooses addresses for the partitions. An IPv6 network has room for a random range. In an IPv4 network, only the
 * addresses that the machine already has are known to be free for it.
 */
function defaultAddresses(source: OwnAddress, own: OwnAddress[]): string[] {
  if (!isIPv6(source.address) || source.prefix > 64) {
    return own
      .filter((one) => one.device === source.device && isWithin(one.address, source))
      .map(({ address }) => address)
  }
  const network = ipaddr.parse(source.address).toByteArray().slice(0, 8)
  const base = [...network, ...randomBytes(6), 0]
  return expandAddresses([[1, DEFAULT_PARTITIONS].map((last) => ipaddr.fromByteArray([...base, last])).join('-')])
}

/**
 * Throws if another machine has one of the addresses. Sending a datagram makes the kernel ask the link who has each.
 */
async function refuseTaken(addresses: string[]): Promise<void> {
  for (const address of addresses) {
    const socket = createSocket(isIPv6(address) ? 'udp6' : 'udp4')
    await new Promise((resolve) => socket.on('error', resolve).send('', DISCARD_PORT, address, resolve))
    socket.close()
  }
  await sleep(SECOND / 2)
  const neighbours: { dst: string; lladdr?: string }[] = JSON.parse(await runIp(['-json', 'neighbour']))
  const taken = neighbours.find(({ dst, lladdr }) => lladdr && addresses.includes(dst))
  if (taken)
    throw badAddress(`${taken.dst} belongs to another machine (${taken.lladdr}).`, 'Give addresses that are free.')
}

/** Decides the partitions' addresses, and the interface that gets those which the machine lacks. It changes nothing. */
export async function planAddresses(masterUrl: string, requested: Partial<Addressing>): Promise<Addressing> {
  const own = await ownAddresses()
  const address = requested.address
    ? expandAddresses(requested.address)
    : defaultAddresses(await sourceTowards(masterUrl, own), own)
  const missing = address.filter((one) => !isLoopback(one) && !own.some((held) => held.address === one))
  const [first] = missing
  if (!first) return { address, interface: requested.interface }
  const device = requested.interface ?? own.find((network) => isWithin(first, network))?.device
  if (!device) {
    const remedy = 'Give addresses of its network. For a range that is routed to it, add --interface lo.'
    throw badAddress(`${first} lies in no network of this machine.`, remedy)
  }
  await refuseTaken(missing.filter((one) => own.some((network) => isWithin(one, network))))
  return { address, interface: device }
}
