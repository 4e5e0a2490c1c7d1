import { didYouMean } from '#profile/suggest'
import { prepared } from '#runtime/storage/prepared'
import { isoTime } from '#runtime/time'
import type { Page, PageQuery } from '#types/common'
import type { ComputerView } from '#types/computer'
import { notFound, quoted, refuseBlankTitle } from '../errors.ts'
import type { Change, Snapshot } from './change.ts'
import { record, type Subject } from './events.ts'
import { numberAfter, pageOf, pageSize } from './paging.ts'
import type { ComputerRow, Database, SupplyRow } from './tables.ts'
import { decodeMap } from './text-maps.ts'

export function aboutComputer({ id, title }: ComputerRow): Subject {
  return { id, title }
}

const computerById = prepared((db: Database, { id }: { id: string }) =>
  db.selectFrom('computers').selectAll().where('id', '=', id),
)

export async function findComputer(db: Database, id: string): Promise<ComputerRow> {
  const [computer] = await computerById(db, { id })
  if (computer) return computer
  const all = await allComputers(db)
  const meant = all.find(({ title }) => title === id)?.id
  const hint = meant
    ? ` That is the title of ${meant}.`
    : didYouMean(
        id,
        all.map((other) => other.id),
      )
  throw notFound(
    'NO_COMPUTER',
    `There is no computer ${quoted(id)}.${hint}`,
    '"slapstack computer list" shows their ids.',
  )
}

export function computerTitled(db: Database, title: string): Promise<ComputerRow | undefined> {
  return db.selectFrom('computers').selectAll().where('title', '=', title).executeTakeFirst()
}

/** Returns the id of the computer with this title, which is made if there is none. */
export async function ensureComputer(change: Change, title: string): Promise<string> {
  const known = await computerTitled(change.db, title)
  if (known) return known.id
  refuseBlankTitle(title)
  const number = change.count('computer')
  const id = `COMP-${number}`
  await change.db
    .insertInto('computers')
    .values({ id, number, title, open: 1, labels: '{}', free: 0, silent_at: 0 })
    .execute()
  await record(change, 'computer.created', { id, title })
  return id
}

export function suppliesOf(db: Database, computer: string): Promise<SupplyRow[]> {
  return db.selectFrom('supplies').selectAll().where('computer', '=', computer).orderBy('release').execute()
}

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
    heardAt: computer.heard_at === null ? null : isoTime(computer.heard_at),
    clockSkewMs: computer.clock_skew,
    partitions: counts.all,
    freePartitions: computer.free,
    unreported: counts.busy - counts.reported,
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
  return computerView(snapshot, await findComputer(snapshot.db, id))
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

export function allComputers(db: Database): Promise<Pick<ComputerRow, 'id' | 'title'>[]> {
  return db.selectFrom('computers').select(['id', 'title']).orderBy('number').execute()
}
