import { UserError } from '#runtime/errors'
import { counted } from '#runtime/formats/units'
import { prepared } from '#runtime/storage/prepared'
import type { Partition } from '#types/computer'
import { requireComputer } from '../access/rights.ts'
import { quoted } from '../errors.ts'
import { placeWaiting } from '../placement/allocation.ts'
import type { Change } from '../store/change.ts'
import { aboutComputer, findComputer } from '../store/computers.ts'
import { record } from '../store/events.ts'
import { redeploy } from '../store/instances.ts'
import { dropUnlisted, type Link, partitionsOf } from '../store/partitions.ts'
import type { Database, PartitionRow } from '../store/tables.ts'

export interface Declaration {
  id: string
  links: Link[]
  directory?: string
  capabilities?: string[]
}

type Declared = Omit<PartitionRow, 'instance' | 'stranger' | 'lost'>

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
