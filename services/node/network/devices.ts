// These are the names that a private network has on a machine. Every device's name starts with "slap", so that one
// pattern matches them all in the operator's own firewall.

export const TUNNEL_DEVICE = 'slapstack0'
/** A partition's device has the partition's id as its name. */
export const PARTITION_DEVICES = 'slappart*'
export const NAMESPACE_PREFIX = 'slapstack-'
export const NFT_TABLE = 'slapstack'
/** An agent tests a tunnel by connecting to this port of the other computer, whose firewall answers with a reset. */
export const PROBE_PORT = 9

/** Returns a partition's IPv6 address. It is used only on its computer, for visitors and for calls to the internet. */
export function localIpv6Of(address: string): string {
  return `fd73:6c61:7073::${address.split('.').at(-1)}`
}
