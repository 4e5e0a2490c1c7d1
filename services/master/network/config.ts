import { computerSubnet } from '#runtime/formats/subnets'
import { sha256 } from '#runtime/secrets'
import type { NetworkConfig } from '#types/network'
import { notFound } from '../errors.ts'
import { targetOf } from '../store/bindings.ts'
import type { Snapshot } from '../store/change.ts'
import type { MasterDatabase } from '../store/tables.ts'
import { accessRulesFor, type ForeignBackend, type ForeignLink, type Occupant } from './access-rules.ts'
import { ingressOf } from './ingress.ts'
import { findMember, peersOf, requireSubnet } from './members.ts'

/** An instance that a restored master does not know runs on, so it stays among the instances of its owner. */
async function occupantsOf(db: MasterDatabase): Promise<(Occupant & { guid: string | null })[]> {
  const rows = await db
    .selectFrom('partitions')
    .innerJoin('network_members', 'network_members.computer', 'partitions.computer')
    .leftJoin('instances', 'instances.guid', 'partitions.instance')
    .select(['address', 'partitions.computer', 'guid', 'root', 'owner', 'stranger', 'stranger_owner'])
    .where((row) => row.or([row('instance', 'is not', null), row('stranger', 'is not', null)]))
    .orderBy('address')
    .execute()
  return rows.flatMap(({ address, computer, guid, root, ...row }) => {
    const occupant = row.stranger ? { owner: row.stranger_owner, root: null } : { owner: row.owner, root }
    return address && occupant.owner ? { ...occupant, owner: occupant.owner, address, computer, guid } : []
  })
}

async function foreignLinksOf(db: MasterDatabase): Promise<ForeignLink[]> {
  const rows = await db
    .selectFrom('bindings')
    .innerJoin('instances', 'instances.guid', 'bindings.root')
    .selectAll('bindings')
    .where('kind', '=', 'link')
    .whereRef('bindings.owner', '!=', 'instances.owner')
    .orderBy('bindings.root')
    .orderBy('parameter')
    .execute()
  return rows.flatMap((row) => {
    const { endpoint } = targetOf(row)
    return endpoint ? { consumer: row.root, endpoint } : []
  })
}

function foreignBackendsOf(db: MasterDatabase): Promise<ForeignBackend[]> {
  return db
    .selectFrom('instances as site')
    .innerJoin('instances as host', 'host.guid', 'site.host')
    .innerJoin('instances as backend', (join) =>
      join.onRef('backend.owner', '=', 'site.owner').onRef('backend.title', '=', 'site.follows'),
    )
    .select(['host.root as host', 'backend.guid as backend'])
    .distinct()
    .where('site.follows', 'is not', null)
    .whereRef('site.owner', '!=', 'host.owner')
    .where('backend.parent', 'is', null)
    .where('backend.state', '!=', 'destroyed')
    .orderBy('host.root')
    .orderBy('backend.guid')
    .execute()
}

/** Works out a computer's configuration afresh, so that it can never be stale. */
export async function networkConfigOf({ db }: Snapshot, computer: string): Promise<NetworkConfig> {
  const subnet = await requireSubnet(db)
  const member = await findMember(db, computer)
  if (!member) throw notFound('NO_MEMBER', `${computer} is not in the private network.`)
  const occupants = await occupantsOf(db)
  const relations = { occupants, links: await foreignLinksOf(db), backends: await foreignBackendsOf(db) }
  const config = {
    subnet,
    ownSubnet: computerSubnet(subnet, member.position),
    peers: (await peersOf(db, subnet)).filter((peer) => peer.computer !== computer),
    instances: occupants.flatMap((occupant) => (occupant.computer === computer && occupant.guid) || []),
    rules: accessRulesFor(computer, relations),
    ingress: await ingressOf(db, computer),
  }
  return { digest: sha256(JSON.stringify(config)), ...config }
}
