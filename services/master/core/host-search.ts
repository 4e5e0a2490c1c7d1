import { type Expression, type ExpressionBuilder, type SqlBool, sql } from 'kysely'
import { chooseHost, type Host } from './host-choice.ts'
import { decodeMap } from './maps.ts'
import { type Choice, readSla } from './placement.ts'
import type { Database, Member, Tables } from './tables.ts'

type Filter = (row: ExpressionBuilder<Tables, 'instances'>) => Expression<SqlBool>

async function hostsWhere(db: Database, release: string, filter: Filter, limit?: 1): Promise<Host[]> {
  const rows = await db
    .selectFrom('instances')
    .where('release', '=', release)
    .where('shared', '=', 0)
    .where('state', '!=', 'destroyed')
    .where(filter)
    .leftJoin('computers', 'computers.id', 'computer')
    .select(['guid', 'instances.number', 'owner', 'root', 'parent', 'instances.open', 'type', 'state', 'partition'])
    .select(['computers.id', 'network', 'labels'])
    .$if(limit !== undefined, (query) => query.orderBy('instances.number', 'desc').limit(sql.lit(1)))
    .execute()
  return rows.map(({ id, network, labels, parent, open, ...host }) => ({
    ...host,
    isRoot: parent === null,
    open: open === 1,
    computer: id && labels ? { id, network, labels: decodeMap(labels) } : undefined,
  }))
}

/** Tries the owner's newest host first, so that a request costs the same however many there are. */
export async function findHostFor(db: Database, instance: Member): Promise<Choice<Host>> {
  const { owner, root, release } = instance
  const guest = { ...instance, sla: readSla(decodeMap(instance.sla)) }
  const { host: named } = guest.sla
  if (named !== undefined) return chooseHost(guest, await hostsWhere(db, release, (row) => row('guid', '=', named)))

  const isRoot: Filter = (row) => row('parent', 'is', null)
  const own: Filter = (row) => row.and([isRoot(row), row('instances.open', '=', 0), row('owner', '=', owner)])
  const known = [
    ...(await hostsWhere(db, release, (row) => row.and([isRoot(row), row('instances.open', '=', 1)]))),
    ...(instance.parent ? await hostsWhere(db, release, (row) => row('root', '=', root)) : []),
  ]
  const [newest] = await hostsWhere(db, release, own, 1)
  const quick = chooseHost(guest, newest ? [...known, newest] : known)
  if (!newest || ('chosen' in quick && quick.isIdeal && quick.chosen.number >= newest.number)) return quick
  return chooseHost(guest, [...known, ...(await hostsWhere(db, release, own))])
}
