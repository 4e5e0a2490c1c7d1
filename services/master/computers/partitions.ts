import { UserError } from '#runtime/errors'
import { counted } from '#runtime/formats/units'
import { prepared } from '#runtime/storage/prepared'
import type { Partition } from '#types/computer'
import { quoted } from '../errors.ts'
import { placeWaiting } from '../placement/allocation.ts'
import { requireComputer } from '../store/callers.ts'
import type { Change } from '../store/change.ts'
import { aboutComputer, findComputer } from '../store/computers.ts'
import { record } from '../store/events.ts'
import { redeploy } from '../store/instances.ts'
import type { Database, Member, PartitionRow } from '../store/tables.ts'

/** One address of a partition. Only a routed one has a gateway. */
export interface Link {
  interface: string
  address: string
  route?: { gateway: string; netmask: string; network: string }
}

export interface Declaration {
  id: string
  links: Link[]
  directory?: string
  capabilities?: string[]
}

type Declared = Omit<PartitionRow, 'instance' | 'stranger' | 'lost'>

export function linksOf(partition: PartitionRow | undefined): Link[] {
  return partition ? JSON.parse(partition.links) : []
}

const partitionAt = prepared((db: Database, { computer, partition }: Pick<Member, 'computer' | 'partition'>) =>
  db.selectFrom('partitions').selectAll().where('computer', '=', computer).where('id', '=', partition),
)

export async function partitionOf(db: Database, instance: Member): Promise<PartitionRow | undefined> {
  return (await partitionAt(db, instance))[0]
}

export function partitionsOf(db: Database, computer: string): Promise<PartitionRow[]> {
  return db.selectFrom('partitions').selectAll().where('computer', '=', computer).orderBy('position').execute()
}

export async function countFree({ db }: Change, computer: string): Promise<void> {
  const free = db
    .selectFrom('partitions')
    .select(({ fn }) => fn.countAll<number>().as('count'))
    .where('computer', '=', computer)
    .where('instance', 'is', null)
    .where('stranger', 'is', null)
  await db.updateTable('computers').set({ free: free.$asScalar() }).where('id', '=', computer).execute()
}

/** A busy partition stays whether it is listed or not, since it holds data. */
async function dropUnlisted(change: Change, computer: string): Promise<void> {
  await change.db
    .deleteFrom('partitions')
    .where('computer', '=', computer)
    .where('listed', '=', 0)
    .where('instance', 'is', null)
    .execute()
  await countFree(change, computer)
}

export async function freePartition(change: Change, computer: string, id: string): Promise<void> {
  await change.db
    .updateTable('partitions')
    .set({ instance: null, lost: 0 })
    .where('computer', '=', computer)
    .where('id', '=', id)
    .execute()
  await dropUnlisted(change, computer)
}

function rowsFor(computer: string, declarations: readonly Declaration[]): Map<string, Declared> {
  const rows = new Map<string, Declared>()
  for (const { id, links, directory = null, capabilities = [] } of declarations) {
    if (rows.has(id)) {
      throw new UserError({ code: 'INVALID_REQUEST', message: `The partition ${quoted(id)} is listed twice.` })
    }
    rows.set(id, {
      computer,
      id,
      position: rows.size,
      listed: 1,
      address: links[0]?.address ?? null,
      directory,
      capabilities: capabilities.length > 0 ? `\n${capabilities.join('\n')}\n` : null,
      links: JSON.stringify(links),
    })
  }
  return rows
}

const storePartition = prepared((db: Database, row: Declared) =>
  db
    .insertInto('partitions')
    .values(row)
    .onConflict((conflict) => conflict.columns(['computer', 'id']).doUpdateSet(row)),
)

/** Replaces the list of a computer's partitions. An instance whose addresses change is deployed again. */
export async function format(change: Change, id: string, declarations: readonly Declaration[]): Promise<void> {
  const { db } = change
  requireComputer(change.caller, id)
  const computer = await findComputer(db, id)
  const rows = rowsFor(id, declarations)
  const known = new Map((await partitionsOf(db, id)).map((partition) => [partition.id, partition]))
  for (const { instance: _instance, stranger: _stranger, lost: _lost, ...old } of known.values()) {
    if (!rows.has(old.id)) rows.set(old.id, { ...old, listed: 0 })
  }

  const differs = (row: Declared): boolean =>
    Object.entries(row).some(([column, value]) => known.get(row.id)?.[column as keyof Declared] !== value)
  const changed = [...rows.values()].filter(differs)
  if (changed.length === 0) return
  for (const row of changed) {
    await storePartition(db, row)
    const old = known.get(row.id)
    if (old && old.links !== row.links) await redeploy(change, old.instance)
  }
  await dropUnlisted(change, id)
  await record(change, 'computer.formatted', aboutComputer(computer), counted(declarations.length, 'partition'))
  await placeWaiting(change, id)
}

/** An agent declares its partitions as it starts. What it reported before is no longer known to hold. */
export async function register(change: Change, computer: string, partitions: readonly Partition[]): Promise<void> {
  const declarations = partitions.map(({ address, ...rest }) => ({ ...rest, links: [{ interface: '', address }] }))
  await format(change, computer, declarations)
  await change.db
    .updateTable('instances')
    .set({ reported_revision: null })
    .where('computer', '=', computer)
    .where('shared', '=', 0)
    .execute()
}
