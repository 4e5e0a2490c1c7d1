import { isoTime } from '#runtime/time'
import type { Page, PageQuery } from '#types/common'
import type { ComputerView } from '#types/computer'
import type { Snapshot } from '../store/change.ts'
import { requireComputerRow, suppliesOf } from '../store/computers.ts'
import { capacityOf } from '../store/limits.ts'
import { numberAfter, pageOf, pageSize } from '../store/paging.ts'
import type { ComputerRow } from '../store/tables.ts'
import { decodeMap } from '../store/text-maps.ts'

async function computerView({ db, now, caller }: Snapshot, computer: ComputerRow): Promise<ComputerView> {
  const counts = await db
    .selectFrom('partitions')
    .leftJoin('instances', 'instances.guid', 'partitions.instance')
    .select(({ fn }) => [
      fn.countAll<number>().as('all'),
      fn.count<number>('guid').as('busy'),
      fn.count<number>('reported_revision').as('reported'),
    ])
    .where('partitions.computer', '=', computer.id)
    .executeTakeFirstOrThrow()
  const supplies = await suppliesOf(db, computer.id)
  return {
    id: computer.id,
    title: computer.title,
    open: computer.open === 1,
    network: computer.network,
    labels: decodeMap(computer.labels),
    silent: computer.silent_at <= now,
    lost: computer.lost === 1,
    build: computer.build,
    heardAt: computer.heard_at === null ? null : isoTime(computer.heard_at),
    clockSkewMs: computer.clock_skew,
    partitions: counts.all,
    freePartitions: computer.free,
    unreported: counts.busy - counts.reported,
    capacity: capacityOf(computer),
    // A build's log is the administrators' business.
    releases: supplies.map(({ release, state, status, message }) => ({
      release,
      state,
      status,
      message: caller.role === 'user' ? '' : message,
    })),
  }
}

export async function showComputer(snapshot: Snapshot, id: string): Promise<ComputerView> {
  return computerView(snapshot, await requireComputerRow(snapshot.db, id))
}

export async function listComputers(snapshot: Snapshot, query: PageQuery): Promise<Page<ComputerView>> {
  const computers = await snapshot.db
    .selectFrom('computers')
    .selectAll()
    .where('number', '>', numberAfter(query))
    .orderBy('number')
    .limit(pageSize(query))
    .execute()
  const items = await Promise.all(computers.map((computer) => computerView(snapshot, computer)))
  return pageOf(query, items, computers.at(-1)?.number)
}
