import type { TextMap } from '#types/common'
import { rootTitleOf } from '../../instances/destroyed-services.ts'
import { type Guest, guestsOf, wholeInstance } from '../../store/instances.ts'
import { type Link, linksOf, partitionOf } from '../../store/partitions.ts'
import type { Database, InstanceRow, Member, PartitionRow } from '../../store/tables.ts'
import { decodeMap } from '../../store/text-maps.ts'

/** What the SlapOS protocols tell of an instance. */
export interface Facts {
  instance: InstanceRow
  rootTitle: string
  links: Link[]
  guests: Guest[]
}

export async function factsOf(db: Database, member: Member | InstanceRow): Promise<Facts> {
  return {
    instance: 'parameters' in member ? member : await wholeInstance(db, member),
    rootTitle: await rootTitleOf(db, member),
    links: linksOf(await partitionOf(db, member)),
    guests: member.shared ? [] : await guestsOf(db, member.guid),
  }
}

/** Those of all the instances of a computer, by partition. One query does, however many there are. */
export async function factsOn(db: Database, computer: string, partitions: PartitionRow[]): Promise<Map<string, Facts>> {
  const instances = await db
    .selectFrom('instances')
    .leftJoin('instances as root', 'root.guid', 'instances.root')
    .selectAll('instances')
    .select('root.title as rootTitle')
    .where('instances.computer', '=', computer)
    .execute()
  const links = new Map(partitions.map((partition) => [partition.id, linksOf(partition)]))
  const facts = new Map<string, Facts>()
  for (const instance of instances.filter(({ shared }) => !shared)) {
    const id = instance.partition ?? ''
    facts.set(id, { instance, rootTitle: instance.rootTitle ?? instance.title, links: links.get(id) ?? [], guests: [] })
  }
  const guests = instances.filter(({ shared, state }) => shared && state === 'started')
  for (const guest of guests.sort((a, b) => a.number - b.number)) facts.get(guest.partition ?? '')?.guests.push(guest)
  return facts
}

/** The SLA as a node gets it. Backups outlive their instance by a week, unless it says otherwise. */
export function filtersOf({ type, sla }: Member): TextMap {
  return { ...(type === 'pull-backup' && { retention_delay: '7.0' }), ...decodeMap(sla) }
}

export function ipList(links: readonly Link[]): string[][] {
  return links.filter(({ route }) => !route).map((link) => [link.interface, link.address])
}

export function fullIpList(links: readonly Link[]): string[][] {
  return links.flatMap(({ interface: name, address, route }) =>
    route ? [[name, address, route.gateway, route.netmask, route.network]] : [],
  )
}
