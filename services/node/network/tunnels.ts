import { lookup } from 'node:dns/promises'
import { once } from 'node:events'
import { connect } from 'node:net'
import { errorCode } from '#runtime/errors'
import { computerAddress } from '#runtime/formats/subnets'
import { formatEndpoint } from '#runtime/system/address'
import { SECOND, sleep } from '#runtime/time'
import type { NetworkProblem, Peer } from '#types/network'
import { PROBE_PORT } from './devices.ts'
import type { LivePeer } from './wireguard.ts'

const PROBE_LIMIT_MS = 3 * SECOND
const LOOKUP_LIMIT_MS = 2 * SECOND

/** Returns whether a packet gets to the peer and back. Sending also has WireGuard notice a peer that has restarted. */
export async function isReachable({ subnet }: Peer): Promise<boolean> {
  const socket = connect(PROBE_PORT, computerAddress(subnet))
  try {
    await once(socket, 'connect', { signal: AbortSignal.timeout(PROBE_LIMIT_MS) })
    return true
  } catch (error) {
    return errorCode(error) === 'ECONNREFUSED'
  } finally {
    socket.destroy()
  }
}

/** Returns the endpoint that the master names, or undefined if its name leads nowhere just now. */
export async function announcedEndpoint({ host, port }: Peer): Promise<string | undefined> {
  const found = await Promise.race([lookup(host, { all: true }).catch(() => []), sleep(LOOKUP_LIMIT_MS)])
  // More machines can reach an IPv4 address than an IPv6 one.
  const [first] = (found ?? []).sort((a, b) => a.family - b.family)
  return first && formatEndpoint({ host: first.address, port })
}

export interface TunnelState {
  /** This is undefined if the device does not have the peer yet. */
  live: LivePeer | undefined
  /** The endpoint at which the peer was last reached, perhaps before a reboot. */
  remembered: string | undefined
  isBroken: boolean
}

/**
 * Says where to look for a peer. WireGuard follows a peer to wherever its packets come from. Behind a NAT or after a
 * change of address that is not where the master says, so a tunnel that works is left alone.
 */
export function chooseEndpoint({ live, remembered, isBroken }: TunnelState): 'present' | 'remembered' | 'announced' {
  if (isBroken) return 'announced'
  if (live?.endpoint) return 'present'
  return remembered ? 'remembered' : 'announced'
}

export function describeBrokenTunnel(peer: Peer, live: LivePeer | undefined, ownPort: number): NetworkProblem {
  const endpoint = live?.endpoint ?? formatEndpoint(peer)
  const history = live?.hasShakenHands ? 'has stopped answering' : 'has never answered'
  return {
    peer: peer.computer,
    found: `The tunnel to ${peer.computer} at ${endpoint} ${history}.`,
    remedy: `Check that ${peer.computer} is on, and that no firewall blocks its UDP port ${peer.port} or this machine's ${ownPort}. If both are behind NAT, forward that port to one of them.`,
  }
}
