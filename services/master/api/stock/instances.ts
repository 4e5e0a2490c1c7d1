import type { TextMap } from '#types/common'
import { rootTitleOf } from '../../instances/destroyed-services.ts'
import { type HostedInstance, hostedBy, loadInstanceRow } from '../../store/instances.ts'
import { addressesOf, type PartitionAddress, partitionOf } from '../../store/partitions.ts'
import type { Instance, InstanceRow, MasterDatabase, PartitionRow } from '../../store/tables.ts'
import { decodeMap } from '../../store/text-maps.ts'

/** An instance, with all that the SlapOS protocols tell of it. */
export interface StockInstance {
  instance: InstanceRow
  rootTitle: string
  links: PartitionAddress[]
  hosted: HostedInstance[]
}

export async function stockInstanceOf(db: MasterDatabase, instance: Instance | InstanceRow): Promise<StockInstance> {
  return {
    instance: 'parameters' in instance ? instance : await loadInstanceRow(db, instance),
    rootTitle: await rootTitleOf(db, instance),
    links: addressesOf(await partitionOf(db, instance)),
    hosted: instance.shared ? [] : await hostedBy(db, instance.guid),
  }
}

/** Returns the instances of a computer, by partition. It makes one query, however many there are. */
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
  const byPartition = new Map<string, StockInstance>()
  for (const instance of instances.filter(({ shared }) => !shared)) {
    const id = instance.partition ?? ''
    byPartition.set(id, {
      instance,
      rootTitle: instance.rootTitle ?? instance.title,
      links: links.get(id) ?? [],
      hosted: [],
    })
  }
  const hosted = instances.filter(({ shared, state }) => shared && state === 'started')
  for (const shared of hosted.sort((a, b) => a.number - b.number))
    byPartition.get(shared.partition ?? '')?.hosted.push(shared)
  return byPartition
}

/**
 * Returns the SLA as a node gets it. As in SlapOS, a PBS's data outlives it by a week unless the SLA says otherwise.
 */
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
