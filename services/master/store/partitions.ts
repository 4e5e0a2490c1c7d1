import type { Change } from './change.ts'
import { announceNetworkChange } from './network.ts'
import type { DepartureRow, Instance, MasterDatabase, PartitionRow } from './tables.ts'

/** One address of a partition. Only a routed address has a gateway. */
export interface PartitionAddress {
  interface: string
  address: string
  route?: { gateway: string; netmask: string; network: string }
}

export function addressesOf(partition: PartitionRow | undefined): PartitionAddress[] {
  return partition ? JSON.parse(partition.links) : []
}

export function partitionOf(db: MasterDatabase, { computer, partition }: Instance): Promise<PartitionRow | undefined> {
  return db
    .selectFrom('partitions')
    .selectAll()
    .where('computer', '=', computer)
    .where('id', '=', partition)
    .executeTakeFirst()
}

export function partitionsOf(db: MasterDatabase, computer: string): Promise<PartitionRow[]> {
  return db.selectFrom('partitions').selectAll().where('computer', '=', computer).orderBy('position').execute()
}

/** Call it whenever partitions have been added, freed or found to hold unknown instances. */
export async function updateFreeCount(change: Change, computer: string): Promise<void> {
  const { db } = change
  announceNetworkChange(change)
  const free = db
    .selectFrom('partitions')
    .select(({ fn }) => fn.countAll<number>().as('count'))
    .where('computer', '=', computer)
    .where('instance', 'is', null)
    .where('stranger', 'is', null)
  await db.updateTable('computers').set({ free: free.$asScalar() }).where('id', '=', computer).execute()
}

/** A busy partition stays whether it is listed or not, since it holds data. */
export async function dropUnlistedPartitions(change: Change, computer: string): Promise<void> {
  await change.db
    .deleteFrom('partitions')
    .where('computer', '=', computer)
    .where('listed', '=', 0)
    .where('instance', 'is', null)
    .execute()
  await updateFreeCount(change, computer)
}

export async function freePartition(change: Change, computer: string, id: string): Promise<void> {
  await change.db
    .updateTable('partitions')
    .set({ instance: null, lost: 0 })
    .where('computer', '=', computer)
    .where('id', '=', id)
    .execute()
  await dropUnlistedPartitions(change, computer)
}

/** Returns the copies that moved instances have left on a computer. */
export function departuresFrom(db: MasterDatabase, computer: string): Promise<DepartureRow[]> {
  return db.selectFrom('departures').selectAll().where('computer', '=', computer).execute()
}
