// A link's URL has the consumer's own address as its host. So that a client can verify the target's certificate through
// the link, that certificate names the addresses of its consumers too. Only consumers of the same owner count, or one
// user could pose as another's instance.

import { parseMember } from '#client/apis/member'
import { bindingsOf, targetOf } from './bindings.ts'
import type { Change } from './change.ts'
import { redeploy } from './instances.ts'
import type { Instance, MasterDatabase } from './tables.ts'

/** The CA takes 100 names, and the instance's own address is one. */
const MAX_ADDRESSES = 99

export async function linkAddressesOf(db: MasterDatabase, { root, owner }: Instance): Promise<string[]> {
  const rows = await db
    .selectFrom('instances as target')
    .innerJoin('bindings', (join) =>
      join.onRef('bindings.owner', '=', 'target.owner').onRef('name', '=', 'target.title'),
    )
    .innerJoin('instances as consumer', 'consumer.root', 'bindings.root')
    .innerJoin('partitions', 'partitions.instance', 'consumer.guid')
    .select('address')
    .distinct()
    .where('target.guid', '=', root)
    .where('kind', '=', 'link')
    .where('consumer.owner', '=', owner)
    .orderBy('address')
    .limit(MAX_ADDRESSES)
    .execute()
  return rows.flatMap(({ address }) => address ?? [])
}

/** Has the instances that a service's links lead to deployed again, so that they get certificates for its addresses. */
export async function redeployLinkTargets(change: Change, { root, owner }: Instance): Promise<void> {
  for (const binding of await bindingsOf(change.db, root)) {
    const { endpoint } = targetOf(binding)
    if (!endpoint || binding.owner !== owner) continue
    for (const guid of [endpoint.guid, ...endpoint.standbys.map((url) => parseMember(url).guid)])
      await redeploy(change, guid)
  }
}
