import { withoutBrackets } from '#runtime/formats/hosts'
import { isInSubnet } from '#runtime/formats/subnets'
import { isLoopback } from '#runtime/system/address'
import { SECOND } from '#runtime/time'
import type { NetworkConfig, NetworkPoll } from '#types/network'
import type { Caller } from '../store/callers.ts'
import { NETWORK_TOPIC } from '../store/network.ts'
import type { Store } from '../store/store.ts'
import { networkConfigOf } from './config.ts'
import { findMember, requireSubnet, saveMember, type TunnelEnd } from './members.ts'

export interface PollOrigin {
  caller: Caller
  /** The address from which the call came. */
  address: string
  /** The URL that the master advertises. */
  masterUrl: string
  disconnected: AbortSignal
}

/** The others reach a computer where its calls come from. On the master's own machine, that is the master's name. */
function observedHost({ address, masterUrl }: PollOrigin, subnet: string): string {
  const source = address.replace(/^::ffff:(?=\d+\.)/, '').replace(/%.*/, '')
  return isLoopback(source) || isInSubnet(source, subnet) ? withoutBrackets(new URL(masterUrl).hostname) : source
}

/** Notes where the calling computer is, and returns its configuration once that differs from the one that it has. */
export async function pollNetwork(store: Store, origin: PollOrigin, poll: NetworkPoll): Promise<NetworkConfig> {
  const { caller, disconnected } = origin
  const { subnet, known } = await store.read(caller, async ({ db }) => ({
    subnet: await requireSubnet(db),
    known: await findMember(db, caller.id),
  }))
  const { publicKey, host = observedHost(origin, subnet), port, mtu, digest, wait = 0 } = poll
  const end: TunnelEnd = { public_key: publicKey, host, port, mtu }
  const isKnown =
    known?.revoked === 0 && Object.entries(end).every(([column, value]) => known[column as keyof TunnelEnd] === value)
  if (!isKnown) await store.write(caller, (change) => saveMember(change, caller.id, end))
  return store.topics.poll(NETWORK_TOPIC, {
    read: () => store.read(caller, (snapshot) => networkConfigOf(snapshot, caller.id)),
    hasNews: (config) => config.digest !== digest,
    waitMs: wait * SECOND,
    disconnected,
  })
}
