import { formatCount } from '#runtime/formats/units'
import type { HeldInstance, UnknownInstances } from '#types/computer'
import { requireActsForComputer } from '../access/rights.ts'
import { markDataLost, newlyLost } from '../instances/lost-data.ts'
import { placeWaiting } from '../placement/allocation.ts'
import type { Caller } from '../store/callers.ts'
import type { Change, Snapshot } from '../store/change.ts'
import { computerSubject, requireComputerRow } from '../store/computers.ts'
import { recordEvent } from '../store/events.ts'
import { ID_PREFIXES } from '../store/ids.ts'
import { departuresFrom, partitionsOf, updateFreeCount } from '../store/partitions.ts'
import type { Store } from '../store/store.ts'
import type { PartitionRow } from '../store/tables.ts'

// A master that was restored, or started empty, does not know all that its computers hold.

async function unknownAmong({ db }: Snapshot, computer: string, held: HeldInstance[]): Promise<HeldInstance[]> {
  const rows = await db
    .selectFrom('instances')
    .select(['partition', 'guid', 'born'])
    .where('computer', '=', computer)
    .where('shared', '=', 0)
    .execute()
  const known = new Map([...rows, ...(await departuresFrom(db, computer))].map((row) => [row.partition, row]))
  return held.filter(({ partition, guid, born }) => {
    const row = known.get(partition)
    return row?.guid !== guid || row.born !== born
  })
}

/** Returns the partitions whose record of an unknown instance is wrong, each with the right value. */
async function corrections(
  { db }: Snapshot,
  computer: string,
  unknown: HeldInstance[],
): Promise<Pick<PartitionRow, 'id' | 'stranger' | 'stranger_owner'>[]> {
  const held: HeldInstance[] = [...(await departuresFrom(db, computer)), ...unknown]
  const byPartition = new Map(held.map((instance) => [instance.partition, instance]))
  return (await partitionsOf(db, computer)).flatMap((row) => {
    const { guid: stranger = null, owner = null } = byPartition.get(row.id) ?? {}
    return stranger === row.stranger && owner === row.stranger_owner
      ? []
      : { id: row.id, stranger, stranger_owner: owner }
  })
}

async function markUnknown(change: Change, computer: string, unknown: HeldInstance[]): Promise<void> {
  const { db, counters } = change
  for (const { id, ...fields } of await corrections(change, computer, unknown)) {
    await db.updateTable('partitions').set(fields).where('computer', '=', computer).where('id', '=', id).execute()
  }
  const numbers = unknown.map(({ guid }) => Number(guid.slice(ID_PREFIXES.instance.length)))
  counters.set('instance', Math.max(counters.get('instance') ?? 0, ...numbers))
  await updateFreeCount(change, computer)
  const subject = computerSubject(await requireComputerRow(db, computer))
  await recordEvent(
    change,
    'computer.formatted',
    subject,
    `unknown instances in ${formatCount(unknown.length, 'partition')}`,
  )
  await placeWaiting(change, computer)
}

/**
 * Compares what a computer holds with what the master knows. New instances are kept out of the partitions that hold
 * unknown ones, and never get their guids. Instances that the computer should hold and does not are marked as lost.
 */
export async function compareHeldInstances(
  store: Store,
  caller: Caller,
  computer: string,
  held: HeldInstance[],
): Promise<UnknownInstances> {
  requireActsForComputer(caller, computer)
  const { unknown, isMarked } = await store.read(caller, async (snapshot) => {
    const found = await unknownAmong(snapshot, computer, held)
    return { unknown: found, isMarked: (await corrections(snapshot, computer, found)).length === 0 }
  })
  if (!isMarked) await store.write(caller, (change) => markUnknown(change, computer, unknown))
  if ((await store.read(caller, (snapshot) => newlyLost(snapshot, computer, held))).length > 0) {
    await store.write(caller, async (change) => {
      for (const instance of await newlyLost(change, computer, held)) await markDataLost(change, instance)
    })
  }
  return { partitions: unknown.map(({ partition }) => partition) }
}
