import { type Compilable, type CompiledQuery, type Expression, type Kysely, sql } from 'kysely'

class Placeholder {
  constructor(readonly name: string) {}
}

/** While a query is built, each of its values is only an expression, so code cannot compare it or compute with it. */
export type Placeholders<Values> = { [Name in keyof Values]: Expression<Values[Name]> }

type PreparedQuery<Tables, Values, Row> = (db: Kysely<Tables>, values: Values) => Promise<Row[]>

function placeholdersFor<Values extends object>(values: Values): Placeholders<Values> {
  const entries = Object.keys(values).map((name) => [name, sql.val(new Placeholder(name))])
  return Object.fromEntries(entries)
}

/**
 * Builds a query once, because building one costs more than running it. That is worth the indirection only for the
 * queries that run all the time: those of authentication, polls and leases.
 */
export function prepared<Tables, Values extends object, Row>(
  build: (db: Kysely<Tables>, placeholders: Placeholders<Values>) => Compilable<Row>,
): PreparedQuery<Tables, Values, Row> {
  let query: CompiledQuery<Row> | undefined
  return async (db, values) => {
    query ??= build(db, placeholdersFor(values)).compile()
    const parameters = query.parameters.map((parameter) =>
      parameter instanceof Placeholder ? values[parameter.name as keyof Values] : parameter,
    )
    return (await db.executeQuery<Row>({ ...query, parameters })).rows
  }
}
