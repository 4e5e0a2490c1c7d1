import { existsSync } from 'node:fs'
import ipaddr from 'ipaddr.js'
import { runIp } from './tools.ts'

/** This route is ours. It keeps packets for the private network off the internet while the tunnel is missing. */
export const FALLBACK_METRIC = 4217
const USUAL_MTU = 1500

export interface Route {
  dst: string
  dev?: string
  metric?: number
  mtu?: number
  nexthops?: { dev: string }[]
}

export function hasIpv6(): boolean {
  return existsSync('/proc/sys/net/ipv6')
}

export async function allRoutes(): Promise<Route[]> {
  return JSON.parse(await runIp(['-4', '-json', 'route', 'show', 'table', 'all']))
}

/** Describes a route of the machine that overlaps the subnet. A VPN's routes for half the internet do not count. */
export function findClash(subnet: string, routes: readonly Route[]): string | undefined {
  const [network, bits] = ipaddr.IPv4.parseCIDR(subnet)
  const clash = routes.find(({ dst, dev = '', metric }) => {
    if (dst === 'default' || /^slap(stack|part)\d+$/.test(dev) || metric === FALLBACK_METRIC) return false
    const [address, length] = ipaddr.IPv4.parseCIDR(dst.includes('/') ? dst : `${dst}/32`)
    return length >= 8 && address.match(network, Math.min(bits, length))
  })
  return clash && (clash.dev ? `${clash.dst} on ${clash.dev}` : clash.dst)
}

export interface Uplinks {
  devices: string[]
  /** The smallest MTU among them. */
  mtu: number
}

/** Returns the devices that face the internet, which are those with a default route. */
export async function findUplinks(): Promise<Uplinks> {
  const routes: Route[] = []
  for (const family of hasIpv6() ? ['-4', '-6'] : ['-4']) {
    routes.push(...JSON.parse(await runIp([family, '-json', 'route', 'show', 'default'])))
  }
  const names = new Set(routes.flatMap(({ dev, nexthops = [] }) => [dev, ...nexthops.map((hop) => hop.dev)]))
  const links: { ifname: string; mtu: number }[] = JSON.parse(await runIp(['-json', 'link']))
  const uplinks = links.filter(({ ifname }) => names.has(ifname) && ifname !== 'lo')
  return { devices: uplinks.map(({ ifname }) => ifname), mtu: Math.min(USUAL_MTU, ...uplinks.map(({ mtu }) => mtu)) }
}
