import { type DataTypeNode, Kysely, PostgresAdapter, PostgresIntrospector, PostgresQueryCompiler, sql } from 'kysely'
import { describeError, UserError } from '../errors.ts'
import { CREATE_FORMAT_TABLE, formatOf } from './migrations.ts'
import { PostgresDriver, type PostgresPlace } from './postgres-driver.ts'
import { refuseNewerFormat } from './state-file.ts'
import { withoutPassword } from './url.ts'

/** Text then sorts by its bytes whatever the database's locale, and numbers have the range that SQLite gives them. */
const AS_IN_SQLITE: Record<string, string> = { text: 'text collate "C"', integer: 'bigint' }

class Compiler extends PostgresQueryCompiler {
  protected override visitDataType({ dataType }: DataTypeNode): void {
    this.append(AS_IN_SQLITE[dataType] ?? dataType)
  }
}

/** Replicas that start together take turns. An operator may have made the schema, for a role that could not. */
function preparation(schema: string): string {
  return `do $$ begin
    if getdatabaseencoding() <> 'UTF8' then raise 'its encoding is %', getdatabaseencoding(); end if;
    perform pg_advisory_xact_lock(hashtext('${schema}'));
    if not exists (select from pg_namespace where nspname = '${schema}') then create schema ${schema}; end if;
    ${CREATE_FORMAT_TABLE};
  end $$`
}

/** Leaves its format as it is. */
export async function connectToPostgres<Tables>(place: PostgresPlace): Promise<Kysely<Tables>> {
  const name = withoutPassword(place.url)
  const db = new Kysely<Tables>({
    dialect: {
      createDriver: () => new PostgresDriver(place),
      createQueryCompiler: () => new Compiler(),
      createAdapter: () => new PostgresAdapter(),
      createIntrospector: (own) => new PostgresIntrospector(own),
    },
  })
  try {
    await sql.raw(preparation(place.schema)).execute(db)
    refuseNewerFormat(name, await formatOf(db), place.supported)
    return db
  } catch (cause) {
    await db.destroy()
    if (cause instanceof UserError && !cause.cause) throw cause
    throw new UserError({
      code: 'DATABASE_UNUSABLE',
      message: `The database ${name} cannot be opened (${describeError((cause as Error).cause ?? cause)}).`,
      remedy: `Check that it runs and is in UTF8, and that the URL's user may create the schema ${place.schema}.`,
      cause,
    })
  }
}
