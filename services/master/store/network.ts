import type { Change } from './change.ts'
import type { MasterDatabase } from './tables.ts'

export const NETWORK_TOPIC = 'private network'

/** Returns the subnet of the cluster's private network, if it has one. */
export async function findSubnet(db: MasterDatabase): Promise<string | undefined> {
  return (await db.selectFrom('network').select('subnet').executeTakeFirst())?.subnet
}

/**
 * Has the computers of a private network fetch its configuration at once. They also do that every few seconds, so a
 * change that is not announced only comes later.
 */
export function announceNetworkChange(change: Change): void {
  change.wake(NETWORK_TOPIC)
}
