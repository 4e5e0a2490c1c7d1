import { rm } from 'node:fs/promises'
import { StateFile } from '#runtime/storage/state-file'
import type { NetworkConfig } from '#types/network'
import type { NodeLayout } from '../state/layout.ts'
import type { KernelSettings } from './forwarding.ts'

/** What the operator has chosen for a computer in a private network. */
export interface NetworkSettings {
  /** WireGuard listens on this UDP port. */
  port: number
  /** The other computers reach this one here. By default they use the address from which it calls the master. */
  publicAddress?: string
  /** These ports of the machine stay open too. Each is a number or a range, with an optional /tcp or /udp. */
  openPorts: string[]
}

/** This is all that the private network needs in order to come up after a reboot, with the master down. */
export interface NetworkState {
  config: NetworkConfig
  /** By a peer's key, the endpoint at which it was last reached. */
  endpoints: Record<string, string>
  /** The values that the kernel's settings had before slapstack changed them. */
  originals: KernelSettings
}

export function networkStateIn(layout: NodeLayout): StateFile<NetworkState> {
  return new StateFile(layout.path('network.json'), 1)
}

export function wireguardFilesIn(layout: NodeLayout): { key: string; config: string } {
  return { key: layout.path('wireguard.key'), config: layout.path('wireguard.conf') }
}

/** A computer that enrols anew may have been revoked because its keys leaked, so it gets a new one here too. */
export function discardWireguardKey(layout: NodeLayout): Promise<void> {
  return rm(wireguardFilesIn(layout).key, { force: true })
}
