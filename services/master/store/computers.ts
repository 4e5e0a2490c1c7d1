import { didYouMean } from '#profile/suggest'
import { prepared } from '#runtime/storage/prepared'
import { notFound, quoted } from '../errors.ts'
import type { Subject } from './events.ts'
import type { ComputerRow, Database, SupplyRow } from './tables.ts'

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

export function suppliesOf(db: Database, computer: string): Promise<SupplyRow[]> {
  return db.selectFrom('supplies').selectAll().where('computer', '=', computer).orderBy('release').execute()
}

export function allComputers(db: Database): Promise<Pick<ComputerRow, 'id' | 'title'>[]> {
  return db.selectFrom('computers').select(['id', 'title']).orderBy('number').execute()
}
