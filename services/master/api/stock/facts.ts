import type { TextMap } from '#types/common'
import { rootTitleOf } from '../../instances/destroyed-services.ts'
import { type HostedInstance, hostedBy, loadInstanceRow } from '../../store/instances.ts'
import { addressesOf, type PartitionAddress, partitionOf } from '../../store/partitions.ts'
import type { Instance, InstanceRow, MasterDatabase, PartitionRow } from '../../store/tables.ts'
import { decodeMap } from '../../store/text-maps.ts'

/** What the SlapOS protocols tell of an instance. */
export interface StockInstance {
  instance: InstanceRow
  rootTitle: string
  links: PartitionAddress[]
  guests: HostedInstance[]
}

export async function stockInstanceOf(db: MasterDatabase, member: Instance | InstanceRow): Promise<StockInstance> {
  return {
    instance: 'parameters' in member ? member : await loadInstanceRow(db, member),
    rootTitle: await rootTitleOf(db, member),
    links: addressesOf(await partitionOf(db, member)),
    guests: member.shared ? [] : await hostedBy(db, member.guid),
  }
}

/** Those of all the instances of a computer, by partition. One query does, however many there are. */
export async function stockInstancesOn(
  db: MasterDatabase,
  computer: string,
  partitions: PartitionRow[],
): Promise<Map<string, StockInstance>> {
  const instances = await db
    .selectFrom('instances')
    .leftJoin('instances as root', 'root.guid', 'instances.root')
    .selectAll('instances')
    .select('root.title as rootTitle')
    .where('instances.computer', '=', computer)
    .execute()
  const links = new Map(partitions.map((partition) => [partition.id, addressesOf(partition)]))
  const facts = new Map<string, StockInstance>()
  for (const instance of instances.filter(({ shared }) => !shared)) {
    const id = instance.partition ?? ''
    facts.set(id, { instance, rootTitle: instance.rootTitle ?? instance.title, links: links.get(id) ?? [], guests: [] })
  }
  const guests = instances.filter(({ shared, state }) => shared && state === 'started')
  for (const guest of guests.sort((a, b) => a.number - b.number)) facts.get(guest.partition ?? '')?.guests.push(guest)
  return facts
}

/** The SLA as a node gets it. Backups outlive their instance by a week, unless it says otherwise. */
export function filtersOf({ type, sla }: Instance): TextMap {
  return { ...(type === 'pull-backup' && { retention_delay: '7.0' }), ...decodeMap(sla) }
}

export function ipList(links: readonly PartitionAddress[]): string[][] {
  return links.filter(({ route }) => !route).map((link) => [link.interface, link.address])
}

export function fullIpList(links: readonly PartitionAddress[]): string[][] {
  return links.flatMap(({ interface: name, address, route }) =>
    route ? [[name, address, route.gateway, route.netmask, route.network]] : [],
  )
}
