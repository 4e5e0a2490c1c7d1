import type { ReleaseReport, SupplyState } from '#types/computer'
import { requireActsForComputer } from '../access/rights.ts'
import { notFound, quoted } from '../errors.ts'
import { placeWaiting } from '../placement/allocation.ts'
import type { Change } from '../store/change.ts'
import { computerSubject, requireComputerRow, suppliesOf } from '../store/computers.ts'
import { recordEvent } from '../store/events.ts'
import { storableText } from '../store/report-text.ts'
import type { MasterDatabase, SupplyRow } from '../store/tables.ts'
import { saveSchemas } from './releases.ts'

function findSupply(db: MasterDatabase, computer: string, release: string): Promise<SupplyRow | undefined> {
  return db
    .selectFrom('supplies')
    .selectAll()
    .where('computer', '=', computer)
    .where('release', '=', release)
    .executeTakeFirst()
}

export async function supplyOf(db: MasterDatabase, computer: string, release: string): Promise<SupplyRow> {
  const found = await findSupply(db, computer, release)
  if (!found) throw notFound('NO_SUPPLY', `${quoted(release)} is not supplied on ${quoted(computer)}.`)
  return found
}

export async function isSupplied(db: MasterDatabase, computer: string, release: string): Promise<boolean> {
  return (await findSupply(db, computer, release))?.state === 'available'
}

async function saveSupply({ db }: Change, row: SupplyRow): Promise<void> {
  await db
    .insertInto('supplies')
    .values(row)
    .onConflict((conflict) => conflict.columns(['computer', 'release']).doUpdateSet(row))
    .execute()
}

async function sendToComputer(change: Change, computer: string, release: string, state: SupplyState): Promise<void> {
  const message = `Waiting for ${computer} to ${state === 'destroyed' ? 'delete' : 'install'} it.`
  const revision = change.revision()
  await saveSupply(change, { computer, release, state, revision, status: 'pending', message, reported_at: null })
  change.wake(computer)
}

/**
 * Has a computer build a release. If an earlier build has failed, it is tried again at once and its error is cleared.
 */
export async function supplyRelease(change: Change, id: string, release: string): Promise<void> {
  const computer = await requireComputerRow(change.db, id)
  const known = await findSupply(change.db, id, release)
  const hasFailed = known?.status === 'error'
  if (known?.state === 'available' && !hasFailed) return
  if (known?.state === 'leaving' && !hasFailed) await saveSupply(change, { ...known, state: 'available' })
  else await sendToComputer(change, id, release, 'available')
  await recordEvent(change, 'release.supplied', computerSubject(computer), release)
  await placeWaiting(change, id)
}

/** A removed release takes no new instances, and its files stay until the last old one has gone. */
export async function retireUnusedReleases(change: Change, computer: string): Promise<void> {
  for (const { release, state } of await suppliesOf(change.db, computer)) {
    if (state !== 'leaving') continue
    const user = await change.db
      .selectFrom('instances')
      .select('guid')
      .where('computer', '=', computer)
      .where('shared', '=', 0)
      .where('release', '=', release)
      .limit(1)
      .executeTakeFirst()
    if (!user) await sendToComputer(change, computer, release, 'destroyed')
  }
}

export async function removeRelease(change: Change, id: string, release: string): Promise<void> {
  const computer = await requireComputerRow(change.db, id)
  const known = await findSupply(change.db, id, release)
  if (known?.state !== 'available') return
  await saveSupply(change, { ...known, state: 'leaving' })
  await recordEvent(change, 'release.removed', computerSubject(computer), release)
  await retireUnusedReleases(change, id)
}

export async function reportRelease(change: Change, id: string, report: ReleaseReport): Promise<void> {
  const { db } = change
  const { release, status } = report
  requireActsForComputer(change.caller, id)
  const known = await supplyOf(db, id, release)
  if (report.schemas) await saveSchemas(change, release, report.schemas)
  if (status !== 'destroyed') {
    await saveSupply(change, { ...known, status, message: storableText(report.message), reported_at: change.now })
  } else if (known.state === 'destroyed') {
    await db.deleteFrom('supplies').where('computer', '=', id).where('release', '=', release).execute()
  } else {
    throw notFound('NO_SUPPLY', `Nobody asked ${id} to delete ${quoted(release)}.`)
  }
  if (status !== known.status) {
    await recordEvent(
      change,
      'release.reported',
      computerSubject(await requireComputerRow(db, id)),
      `${release}: ${status}`,
    )
  }
}
