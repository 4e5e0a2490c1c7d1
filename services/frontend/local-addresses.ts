import { BlockList, isIP } from 'node:net'
import { OWN_PORTS } from './files.ts'

const LOCAL = new BlockList()
for (const [network, bits] of [
  ['0.0.0.0', 8],
  ['127.0.0.0', 8],
  ['169.254.0.0', 16],
] as const) {
  LOCAL.addSubnet(network, bits, 'ipv4')
}
LOCAL.addSubnet('::', 127, 'ipv6')
LOCAL.addSubnet('fe80::', 10, 'ipv6')

function familyOf(address: string): 'ipv4' | 'ipv6' {
  return isIP(address) === 6 ? 'ipv6' : 'ipv4'
}

/** Whether a host is the frontend's own machine or its link, which only that machine was meant to reach. */
export function isLocal(host: string): boolean {
  return isIP(host) ? LOCAL.check(host, familyOf(host)) : /(^|\.)localhost\.?$/.test(host)
}

/** Knows an address in every spelling, such as an IPv4 one written as IPv6. */
export function addressTest(address: string): (other: string) => boolean {
  const list = new BlockList()
  list.addAddress(address, familyOf(address))
  return (other) => list.check(other, familyOf(other))
}

export function isOwnPort(port: number): boolean {
  return Object.values<number>(OWN_PORTS).includes(port)
}
