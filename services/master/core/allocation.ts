import { decodeMap, revise, treeOf, updateInstance } from './instances.ts'
import { type Candidate, chooseComputer, chooseHost, type Wish } from './placement.ts'
import type { Change } from './store.ts'
import type { Database, InstanceRow } from './tables.ts'

function wishOf({ release, type, sla }: InstanceRow): Wish {
  return { release, type, sla: decodeMap(sla) }
}

async function candidatesFor(db: Database, instance: InstanceRow): Promise<Candidate[]> {
  const tree = await treeOf(db, instance.root)
  const computers = await db
    .selectFrom('computers')
    .leftJoin('supplies', (join) =>
      join.onRef('supplies.computer', '=', 'computers.id').on('supplies.release', '=', instance.release),
    )
    .select(({ selectFrom, fn }) => [
      'computers.id',
      'supplies.release',
      selectFrom('partitions')
        .select(fn.countAll<number>().as('count'))
        .whereRef('partitions.computer', '=', 'computers.id')
        .where('partitions.instance', 'is', null)
        .as('free'),
    ])
    .orderBy('computers.id')
    .execute()
  return computers.map(({ id, release, free }) => ({
    id,
    supplied: release !== null,
    freePartitions: free ?? 0,
    relatives: tree.filter(({ computer, shared }) => computer === id && !shared).length,
  }))
}

async function takePartition(change: Change, instance: InstanceRow): Promise<InstanceRow> {
  const { db } = change
  const placement = chooseComputer(wishOf(instance), await candidatesFor(db, instance))
  if ('waiting' in placement) return updateInstance(change, instance, { message: placement.waiting })

  const { computer, id } = await db
    .selectFrom('partitions')
    .select(['computer', 'id'])
    .where('computer', '=', placement.on)
    .where('instance', 'is', null)
    .orderBy('id')
    .limit(1)
    .executeTakeFirstOrThrow()
  await db
    .updateTable('partitions')
    .set({ instance: instance.guid })
    .where('computer', '=', computer)
    .where('id', '=', id)
    .execute()
  const placed = await revise(change, instance, { computer, partition: id, message: '' })
  await allocateWaiting(change, { shared: true })
  return placed
}

async function attachToHost(change: Change, instance: InstanceRow): Promise<InstanceRow> {
  const sla = decodeMap(instance.sla)
  const hosts = await change.db
    .selectFrom('instances')
    .select(['guid', 'type', 'computer', 'partition'])
    .where('owner', '=', instance.owner)
    .where('release', '=', instance.release)
    .where('shared', '=', 0)
    .where('state', '!=', 'destroyed')
    .where('computer', 'is not', null)
    // The inner instances of a tree host only what names them.
    .where((row) => row.or([row('parent', 'is', null), row('guid', '=', sla.instance_guid ?? '')]))
    .$narrowType<{ computer: string }>()
    .orderBy('number', 'desc')
    .execute()
  const placement = chooseHost(wishOf(instance), hosts)
  if ('waiting' in placement) return updateInstance(change, instance, { message: placement.waiting })

  const host = hosts.find(({ guid }) => guid === placement.on)
  return revise(change, instance, {
    host: placement.on,
    computer: host?.computer,
    partition: host?.partition,
    message: '',
  })
}

/** Gives an instance a place, or records why it has to wait. */
export function allocate(change: Change, instance: InstanceRow): Promise<InstanceRow> {
  return instance.shared ? attachToHost(change, instance) : takePartition(change, instance)
}

/** To be called whenever room may have appeared. The longest wait goes first. */
export async function allocateWaiting(change: Change, { shared }: { shared: boolean }): Promise<void> {
  const waiting = await change.db
    .selectFrom('instances')
    .selectAll()
    .where('computer', 'is', null)
    .where('shared', '=', shared ? 1 : 0)
    .orderBy('number')
    .execute()
  for (const instance of waiting) await allocate(change, instance)
}
