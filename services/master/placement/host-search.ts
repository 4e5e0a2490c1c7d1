import { type Expression, type ExpressionBuilder, type SqlBool, sql } from 'kysely'
import { prepared } from '#runtime/storage/prepared'
import type { Instance, MasterDatabase, MasterTables } from '../store/tables.ts'
import { decodeMap } from '../store/text-maps.ts'
import type { Choice } from './choice.ts'
import { type CandidateHost, chooseHost } from './host-choice.ts'
import { readSla } from './sla.ts'

type Search = Pick<Instance, 'release' | 'owner' | 'root' | 'guid'>
type Filter = (row: ExpressionBuilder<MasterTables, 'instances'>, search: Search) => Expression<SqlBool>
type Finder = (db: MasterDatabase, search: Search) => Promise<CandidateHost[]>

function hostsWhere(filter: Filter, { newestOnly = false } = {}): Finder {
  const query = prepared((db: MasterDatabase, search: Search) =>
    db
      .selectFrom('instances')
      .where('release', '=', search.release)
      .where('shared', '=', 0)
      .where('state', '!=', 'destroyed')
      .where((row) => filter(row, search))
      .leftJoin('computers', 'computers.id', 'computer')
      .select(['guid', 'instances.number', 'owner', 'root', 'parent', 'instances.open', 'type', 'state', 'partition'])
      .select(['computers.id', 'network', 'labels'])
      .$if(newestOnly, (hosts) => hosts.orderBy('instances.number', 'desc').limit(sql.lit(1))),
  )
  return async (db, search) =>
    (await query(db, search)).map(({ id, network, labels, parent, open, ...host }) => ({
      ...host,
      isRoot: parent === null,
      open: open === 1,
      computer: id && labels ? { id, network, labels: decodeMap(labels) } : undefined,
    }))
}

const isOwnAndClosed: Filter = (row, { owner }) =>
  row.and([row('parent', 'is', null), row('instances.open', '=', 0), row('owner', '=', owner)])

const namedHost = hostsWhere((row, { guid }) => row('guid', '=', guid))
const openHosts = hostsWhere((row) => row.and([row('parent', 'is', null), row('instances.open', '=', 1)]))
const hostsInTree = hostsWhere((row, { root }) => row('root', '=', root))
const ownHosts = hostsWhere(isOwnAndClosed)
const newestOwnHost = hostsWhere(isOwnAndClosed, { newestOnly: true })

/** Tries the owner's newest host first, so that a request costs the same however many there are. */
export async function findHostFor(db: MasterDatabase, instance: Instance): Promise<Choice<CandidateHost>> {
  const { owner, root, release, type } = instance
  const guest = { owner, root, release, type, sla: readSla(decodeMap(instance.sla)) }
  const search = { owner, root, release, guid: guest.sla.host ?? '' }
  if (search.guid) return chooseHost(guest, await namedHost(db, search))

  const known = [...(await openHosts(db, search)), ...(instance.parent ? await hostsInTree(db, search) : [])]
  const [newest] = await newestOwnHost(db, search)
  const quick = chooseHost(guest, newest ? [...known, newest] : known)
  if (!newest || ('chosen' in quick && quick.isIdeal && quick.chosen.number >= newest.number)) return quick
  return chooseHost(guest, [...known, ...(await ownHosts(db, search))])
}
