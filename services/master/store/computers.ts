import { didYouMean } from '#profile/suggest'
import { type Placeholders, prepared } from '#runtime/storage/prepared'
import { notFound, quoted } from '../errors.ts'
import type { EventSubject } from './events.ts'
import type { ComputerRow, MasterDatabase, SupplyRow } from './tables.ts'

export function computerSubject({ id, title }: ComputerRow): EventSubject {
  return { id, title }
}

const computerById = prepared((db: MasterDatabase, { id }: Placeholders<{ id: string }>) =>
  db.selectFrom('computers').selectAll().where('id', '=', id),
)

export async function requireComputerRow(db: MasterDatabase, id: string): Promise<ComputerRow> {
  const [computer] = await computerById(db, { id })
  if (computer) return computer
  const all = await allComputers(db)
  const meant = all.find(({ title }) => title === id)?.id
  const ids = all.map((other) => other.id)
  const hint = meant ? ` That is the title of ${meant}.` : didYouMean(id, ids)
  throw notFound(
    'NO_COMPUTER',
    `There is no computer ${quoted(id)}.${hint}`,
    '"slapstack computer list" shows their ids.',
  )
}

export function computerTitled(db: MasterDatabase, title: string): Promise<ComputerRow | undefined> {
  return db.selectFrom('computers').selectAll().where('title', '=', title).executeTakeFirst()
}

export function suppliesOf(db: MasterDatabase, computer: string): Promise<SupplyRow[]> {
  return db.selectFrom('supplies').selectAll().where('computer', '=', computer).orderBy('release').execute()
}

export function allComputers(db: MasterDatabase): Promise<Pick<ComputerRow, 'id' | 'title'>[]> {
  return db.selectFrom('computers').select(['id', 'title']).orderBy('number').execute()
}
