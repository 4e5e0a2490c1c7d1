import * as Type from 'typebox'
import { requireValid } from '#runtime/formats/schema'
import { badXml, parseXml } from '#runtime/formats/xml'
import { line } from '#types/common'
import { Capabilities, IpAddress, MAX_PARTITIONS, PartitionId } from '#types/computer'
import { requireActsForComputer } from '../../access/rights.ts'
import type { PartitionDeclaration } from '../../computers/partitions.ts'
import { removeRelease, supplyRelease } from '../../releases/supplies.ts'
import type { Change, Snapshot } from '../../store/change.ts'
import { requireComputerRow } from '../../store/computers.ts'
import type { ComputerRow, SupplyRow } from '../../store/tables.ts'

const Declarations = Type.Array(
  Type.Object({
    id: PartitionId,
    capabilities: Type.Optional(Capabilities),
    links: Type.Array(
      Type.Object({
        interface: line(255),
        address: IpAddress,
        route: Type.Optional(Type.Object({ gateway: IpAddress, netmask: line(255), network: line(255) })),
      }),
      { maxItems: 100 },
    ),
  }),
  { maxItems: MAX_PARTITIONS },
)

export function checkedDeclarations(declarations: readonly unknown[]): PartitionDeclaration[] {
  return requireValid(Declarations, declarations, 'The partition list')
}

export function ownComputer({ db, caller }: Snapshot, id: string): Promise<ComputerRow> {
  requireActsForComputer(caller, id)
  return requireComputerRow(db, id)
}

/** Finds a computer that the caller may see. Every user may see all of them. */
export function visibleComputer(snapshot: Snapshot, id: string): Promise<ComputerRow> {
  return snapshot.caller.role === 'user' ? requireComputerRow(snapshot.db, id) : ownComputer(snapshot, id)
}

export const StockSupplyState = Type.Enum(['available', 'destroyed'])

export function supplyStateOf({ state }: SupplyRow): Type.Static<typeof StockSupplyState> {
  return state === 'destroyed' ? state : 'available'
}

export function setSupply(change: Change, computer: string, release: string, state = 'available'): Promise<void> {
  return state === 'available' ? supplyRelease(change, computer, release) : removeRelease(change, computer, release)
}

/** Accepts a usage report, by which SlapOS bills, so that the node stops sending it. The report is not kept. */
export async function acceptUsage(snapshot: Snapshot, computer: string, xml: string): Promise<void> {
  await ownComputer(snapshot, computer)
  const { name, children } = parseXml(xml)
  if (name !== 'journal' || children.length === 0 || children.some((child) => child.name !== 'transaction')) {
    throw badXml('a usage report is a <journal> of <transaction> elements')
  }
}
