import type { Compilable, CompiledQuery, Kysely } from 'kysely'

class Placeholder {
  constructor(readonly name: string) {}
}

export type Prepared<Tables, Values, Row> = (db: Kysely<Tables>, values: Values) => Promise<Row[]>

/**
 * Building a query costs more than running it, so a hot path's query is built once. `build` gets placeholders that
 * are typed as the values: it may pass them to the query, but must never test them or compute with them.
 */
export function prepared<Tables, Values extends object, Row>(
  build: (db: Kysely<Tables>, values: Values) => Compilable<Row>,
): Prepared<Tables, Values, Row> {
  let query: CompiledQuery<Row> | undefined
  return async (db, values) => {
    if (!query) {
      const placeholders = Object.fromEntries(Object.keys(values).map((name) => [name, new Placeholder(name)]))
      query = build(db, placeholders as Values).compile()
    }
    const parameters = query.parameters.map((parameter) =>
      parameter instanceof Placeholder ? values[parameter.name as keyof Values] : parameter,
    )
    return (await db.executeQuery<Row>({ ...query, parameters })).rows
  }
}
