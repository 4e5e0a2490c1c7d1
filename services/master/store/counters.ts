import { type Placeholders, prepared } from '#runtime/storage/prepared'
import type { MasterDatabase, MasterTables } from './tables.ts'

type Counters = ReadonlyMap<string, number>

const allCounters = prepared((db: MasterDatabase) => db.selectFrom('counters').selectAll())

const saveCounter = prepared((db: MasterDatabase, counter: Placeholders<MasterTables['counters']>) =>
  db
    .insertInto('counters')
    .values(counter)
    .onConflict((conflict) => conflict.column('name').doUpdateSet({ value: counter.value })),
)

export async function loadCounters(db: MasterDatabase): Promise<Counters> {
  const rows = await allCounters(db, {})
  return new Map(rows.map(({ name, value }) => [name, value]))
}

export async function saveCounters(db: MasterDatabase, stored: Counters, counters: Counters): Promise<void> {
  for (const [name, value] of counters) if (value !== stored.get(name)) await saveCounter(db, { name, value })
}
