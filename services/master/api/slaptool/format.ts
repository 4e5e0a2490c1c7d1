import { type PythonValue, pythonText } from '#runtime/formats/python'
import type { PartitionDeclaration } from '../../computers/partitions.ts'
import { checkedDeclarations } from '../stock/computers.ts'
import { entriesOf, listIn, marshalledMap } from './fields.ts'

/** A tap with an address of its own is routed. */
function tapLinks(tap: Map<PythonValue, PythonValue>): unknown[] {
  return ['ipv4', 'ipv6'].flatMap((family) => {
    const [address, gateway, netmask, network] = ['addr', 'gateway', 'netmask', 'network'].map((key) =>
      tap.get(`${family}_${key}`),
    )
    const complete = address && gateway && netmask && network
    return complete ? [{ interface: tap.get('name'), address, route: { gateway, netmask, network } }] : []
  })
}

function declarationOf(value: PythonValue): unknown {
  const partition = entriesOf(value)
  const id = partition.get('reference')
  const tap = entriesOf(partition.get('tap'))
  const addresses = listIn(partition.get('address_list')).map((entry) => entriesOf(entry).get('addr'))
  return {
    id,
    capabilities: listIn(partition.get('capability_list')),
    links: [...addresses.map((address) => ({ interface: tap.get('name') || id, address })), ...tapLinks(tap)],
  }
}

/** Reads what `slapos node format` sends. */
export function readFormat(xml: string): { computer: string; partitions: PartitionDeclaration[] } {
  const computer = marshalledMap(xml)
  return {
    computer: pythonText(computer.get('reference') ?? ''),
    partitions: checkedDeclarations(listIn(computer.get('partition_list')).map(declarationOf)),
  }
}
