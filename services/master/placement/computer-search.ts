import { sql } from 'kysely'
import { type Prepared, prepared } from '#runtime/storage/prepared'
import { firstMemberTitle } from '#types/resilience'
import { groupNameOf } from '../groups/group.ts'
import { findGroup } from '../groups/storage.ts'
import type { Snapshot } from '../store/change.ts'
import { ancestryOf, treeOf } from '../store/instances.ts'
import type { ComputerRow, Instance, MasterDatabase, MasterTables } from '../store/tables.ts'
import { decodeMap } from '../store/text-maps.ts'
import type { Choice } from './choice.ts'
import { type CandidateComputer, chooseComputer, type Relative } from './computer-choice.ts'
import { readSla, type Sla } from './sla.ts'

const SHORTLISTS = { emptiest: 1, shortlist: 4 }

/** One computer by its id, the emptiest or the few emptiest that could take the release, or all. */
type Scope = { id: string } | 'emptiest' | 'shortlist' | 'all'

interface Found extends Pick<ComputerRow, 'id' | 'open' | 'network' | 'labels' | 'free' | 'silent_at'> {
  supply: string | null
  partition: string | null
}

interface Search {
  release: string
  /** Between line feeds, or null for a partition that declares none. */
  capability: string | null
  now: number
  id: string
}

function searchWithin(scope: 'one' | 'emptiest' | 'shortlist' | 'all'): Prepared<MasterTables, Search, Found> {
  return prepared((db: MasterDatabase, { release, capability, now, id }: Search) => {
    const supply = db
      .selectFrom('supplies')
      .select('state')
      .whereRef('supplies.computer', '=', sql.ref('computers.id'))
      .where('release', '=', release)
    const partition = db
      .selectFrom('partitions')
      .select('partitions.id')
      .whereRef('partitions.computer', '=', sql.ref('computers.id'))
      .where('instance', 'is', null)
      .where('stranger', 'is', null)
      .where(
        sql<boolean>`(coalesce(capabilities, ${capability}) is null or replace(capabilities, ${capability}, '') != capabilities)`,
      )
      .orderBy('position')
      .limit(sql.lit(1))
    const computers = db
      .selectFrom('computers')
      .select(['id', 'open', 'network', 'labels', 'free', 'silent_at', supply.as('supply'), partition.as('partition')])
    if (scope === 'all') return computers.orderBy('number')
    if (scope === 'one') return computers.where('id', '=', id)
    return computers
      .where('free', '>', 0)
      .where('open', '=', 1)
      .where('silent_at', '>', now)
      .where(supply, '=', 'available')
      .orderBy('free', 'desc')
      .orderBy('number')
      .limit(sql.lit(SHORTLISTS[scope]))
  })
}

const SEARCHES = {
  one: searchWithin('one'),
  emptiest: searchWithin('emptiest'),
  shortlist: searchWithin('shortlist'),
  all: searchWithin('all'),
}

async function candidates(
  { db, now }: Snapshot,
  release: string,
  sla: Sla,
  scope: Scope,
): Promise<CandidateComputer[]> {
  const capability = sla.capability === undefined ? null : `\n${sla.capability}\n`
  const [search, id] = typeof scope === 'string' ? [SEARCHES[scope], ''] : [SEARCHES.one, scope.id]
  return (await search(db, { release, capability, now, id })).map((row) => ({
    id: row.id,
    network: row.network,
    labels: decodeMap(row.labels),
    open: row.open === 1,
    silent: row.silent_at <= now,
    supplied: row.supply === 'available',
    free: row.free,
    partition: row.partition,
  }))
}

async function relativesOf(db: MasterDatabase, instance: Instance): Promise<Relative[]> {
  if (!instance.parent) return []
  const tree = await treeOf(db, instance.root)
  const ancestors = ancestryOf(instance.parent, tree).map(({ guid }) => guid)
  // In a clone the active instance joins its group only once it has its data, so its title must tell.
  const activeTitle = instance.replica_group && firstMemberTitle(groupNameOf(instance.replica_group))
  const named = (await findGroup(db, instance.replica_group))?.active
  const active = named ?? tree.find(({ title }) => title === activeTitle)?.guid
  const placed = await db
    .selectFrom('instances')
    .innerJoin('computers', 'computers.id', 'computer')
    .select(['guid', 'computers.id', 'network', 'replica_group', 'requested'])
    .where('root', '=', instance.root)
    .where('host', 'is', null)
    .execute()
  return placed.map(({ guid, id, network, replica_group: group, requested }) => ({
    computer: id,
    network,
    isAncestor: ancestors.includes(guid),
    isPeer: guid === active || (group !== null && group === instance.replica_group && requested === 1),
    isActive: guid === active,
  }))
}

/** Looks at every computer only if the emptiest few will not do, so that a request costs the same in any cluster. */
export async function findComputerFor(
  snapshot: Snapshot,
  instance: Instance,
  only?: string,
): Promise<Choice<CandidateComputer>> {
  const sla = readSla(decodeMap(instance.sla))
  const wish = { sla, relatives: await relativesOf(snapshot.db, instance) }
  const among = async (scope: Scope): Promise<Choice<CandidateComputer>> =>
    chooseComputer(wish, await candidates(snapshot, instance.release, sla, scope))

  const id = only ?? sla.computer
  if (id !== undefined) return among({ id })
  for (const scope of ['emptiest', 'shortlist'] as const) {
    const quick = await among(scope)
    if ('chosen' in quick && quick.isIdeal) return quick
  }
  return among('all')
}
