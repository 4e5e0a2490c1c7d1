import type { Change } from '../store/change.ts'
import { redeploy } from '../store/instances.ts'
import type { MasterDatabase } from '../store/tables.ts'
import { flag } from '../store/tables.ts'
import type { Group } from './group.ts'
import { membersOf } from './group.ts'
import { incrementLeaseCounters } from './lease-counters.ts'
import { leaseTermsOf, withCurrentLeaseTerms } from './lease-terms.ts'
import { peerParametersOf } from './peers.ts'
import { risksOf } from './protection.ts'

export async function findGroup(db: MasterDatabase, id: string | null): Promise<Group | undefined> {
  const row = id && (await db.selectFrom('groups').select('state').where('id', '=', id).executeTakeFirst())
  return row ? JSON.parse(row.state) : undefined
}

export async function groupsOf(db: MasterDatabase, root: string): Promise<Group[]> {
  const rows = await db.selectFrom('groups').select('state').where('root', '=', root).orderBy('id').execute()
  return rows.map(({ state }) => JSON.parse(state))
}

function isFirstExportDue({ exportedIn, epoch, operation, isUnsure, urls, active }: Group): boolean {
  return exportedIn < epoch && !operation && !isUnsure && Boolean(urls[active ?? ''])
}

function needsRepair(group: Group): boolean {
  const computers = membersOf(group).flatMap((guid) => group.computers[guid] ?? [])
  const isCrowded = new Set(computers).size < computers.length
  return isCrowded || group.vacancy !== null || group.replaced.some(({ isAutomatic }) => isAutomatic)
}

/** Stores a group. Each member whose peers or lease terms have changed is deployed again. */
export async function saveGroup(change: Change, before: Group, changed: Group): Promise<Group> {
  const group = withCurrentLeaseTerms(changed)
  const columns = {
    state: JSON.stringify(group),
    lease_ms: group.terms.leaseMs,
    operation: group.operation?.number ?? null,
    watched: flag(group.terms.leaseMs || group.operation),
    unsure: flag(group.isUnsure),
    at_risk: flag(risksOf(group).length),
    needs_repair: flag(needsRepair(group)),
    first_export: isFirstExportDue(group) ? group.active : null,
  }
  await change.db
    .insertInto('groups')
    .values({ id: group.id, root: group.root, grants: 0, servings: 0, beats: 0, ...columns })
    .onConflict((conflict) => conflict.column('id').doUpdateSet(columns))
    .execute()
  if (before.operation?.number !== group.operation?.number)
    await incrementLeaseCounters(change.db, group.id, { beats: 1 })
  const viewOf = (one: Group, guid: string): string =>
    JSON.stringify([peerParametersOf(one, guid), leaseTermsOf(one, guid)])
  for (const guid of new Set([...membersOf(before), ...membersOf(group), ...group.replaced.map(({ guid }) => guid)])) {
    if (viewOf(before, guid) !== viewOf(group, guid)) await redeploy(change, guid)
  }
  return group
}
