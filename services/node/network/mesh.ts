import { networkInterfaces } from 'node:os'
import { SECOND } from '#runtime/time'
import type { NetworkConfig, NetworkProblem, Peer } from '#types/network'
import { TUNNEL_DEVICE } from './devices.ts'
import { announcedEndpoint, chooseEndpoint, describeBrokenTunnel, isReachable } from './tunnels.ts'
import {
  type ConfiguredPeer,
  configurePeers,
  createKernelDevice,
  createUserspaceDevice,
  type KeyPair,
  type LivePeer,
  raiseDevice,
  readPeers,
  tunnelMtu,
} from './wireguard.ts'

/** A tunnel to a peer that has restarted can take WireGuard 15 s to notice, and is not reported before that. */
const REPORT_AFTER_MS = 20 * SECOND

interface MeshOptions {
  keyPair: KeyPair
  port: number
  configFile: string
}

/** Keeps a WireGuard tunnel to every other computer. */
export class Mesh {
  /** By a peer's key, since when its tunnel has not answered. */
  private readonly brokenSince = new Map<string, number>()
  private live = new Map<string, LivePeer>()
  private appliedPeers = ''
  private appliedMtu = 0

  constructor(
    private readonly options: MeshOptions,
    /** By a peer's key, the endpoint at which it was last reached. */
    public endpoints: Record<string, string>,
  ) {}

  async apply(config: NetworkConfig, ownMtu: number): Promise<void> {
    const { keyPair, port, configFile } = this.options
    const live = await readPeers()
    if (!live && !(await createKernelDevice())) await createUserspaceDevice()
    this.live = live ?? new Map()
    const peers = await Promise.all(config.peers.map((peer) => this.configure(peer)))
    const wanted = JSON.stringify(config.peers)
    const isCurrent =
      live?.size === peers.length && wanted === this.appliedPeers && !peers.some(({ endpoint }) => endpoint)
    if (!isCurrent) await configurePeers(configFile, keyPair, port, peers)
    this.appliedPeers = wanted
    const mtu = tunnelMtu(ownMtu, config.peers)
    if (mtu !== this.appliedMtu || !networkInterfaces()[TUNNEL_DEVICE]) await raiseDevice(config, mtu)
    this.appliedMtu = mtu
  }

  /** Tests every tunnel, and remembers where the peers that answer are. */
  async probe({ peers }: NetworkConfig): Promise<void> {
    const answers = await Promise.all(peers.map(isReachable))
    const live = await readPeers()
    const endpoints: Record<string, string> = {}
    for (const [index, { publicKey: key }] of peers.entries()) {
      if (answers[index]) this.brokenSince.delete(key)
      else if (!this.brokenSince.has(key)) this.brokenSince.set(key, performance.now())
      const endpoint = answers[index] ? live?.get(key)?.endpoint : this.endpoints[key]
      if (endpoint) endpoints[key] = endpoint
    }
    for (const key of this.brokenSince.keys())
      if (!peers.some(({ publicKey }) => publicKey === key)) this.brokenSince.delete(key)
    this.endpoints = endpoints
  }

  problems({ peers }: NetworkConfig): NetworkProblem[] {
    const now = performance.now()
    return peers
      .filter(({ publicKey }) => now - (this.brokenSince.get(publicKey) ?? now) > REPORT_AFTER_MS)
      .map((peer) => describeBrokenTunnel(peer, this.live.get(peer.publicKey), this.options.port))
  }

  /** Returns the peer with an endpoint only if that must change. */
  private async configure(peer: Peer): Promise<ConfiguredPeer> {
    const live = this.live.get(peer.publicKey)
    const remembered = this.endpoints[peer.publicKey]
    const choice = chooseEndpoint({ live, remembered, isBroken: this.brokenSince.has(peer.publicKey) })
    if (choice === 'present') return { ...peer, endpoint: undefined }
    const endpoint = choice === 'remembered' ? remembered : await announcedEndpoint(peer)
    return { ...peer, endpoint: endpoint === live?.endpoint ? undefined : endpoint }
  }
}
