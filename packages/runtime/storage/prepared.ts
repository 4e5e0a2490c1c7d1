import type { Compilable, CompiledQuery, Kysely } from 'kysely'

class Slot {
  constructor(readonly name: string) {}
}

export type Prepared<Tables, Values, Row> = (db: Kysely<Tables>, values: Values) => Promise<Row[]>

/**
 * Building a query costs more than running it, so one on a hot path is built once. `build` gets stand-ins for the
 * values: it may pass them to the query, and must not look at them.
 */
export function prepared<Tables, Values extends object, Row>(
  build: (db: Kysely<Tables>, values: Values) => Compilable<Row>,
): Prepared<Tables, Values, Row> {
  let query: CompiledQuery<Row> | undefined
  return async (db, values) => {
    query ??= build(
      db,
      Object.fromEntries(Object.keys(values).map((name) => [name, new Slot(name)])) as Values,
    ).compile()
    const parameters = query.parameters.map((slot) => (slot instanceof Slot ? values[slot.name as keyof Values] : slot))
    return (await db.executeQuery<Row>({ ...query, parameters })).rows
  }
}
