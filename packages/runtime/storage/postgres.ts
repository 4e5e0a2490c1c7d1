import { type DataTypeNode, Kysely, PostgresAdapter, PostgresIntrospector, PostgresQueryCompiler, sql } from 'kysely'
import { describeError, UserError } from '../errors.ts'
import { CREATE_FORMAT_TABLE, readFormatVersion } from './migrations.ts'
import { PostgresDriver, type PostgresOptions } from './postgres-driver.ts'
import { refuseNewerFormat } from './state-file.ts'
import { withoutPassword } from './url.ts'

/** With these types, text sorts by its bytes whatever the database's locale, and integers have SQLite's range. */
const SQLITE_COMPATIBLE_TYPES: Record<string, string> = { text: 'text collate "C"', integer: 'bigint' }

class SqliteCompatibleCompiler extends PostgresQueryCompiler {
  protected override visitDataType({ dataType }: DataTypeNode): void {
    this.append(SQLITE_COMPATIBLE_TYPES[dataType] ?? dataType)
  }
}

/**
 * Returns the SQL that creates the schema. The lock makes replicas that start together take turns. The schema is looked
 * up first, because an operator may have created it for a role that may not create schemas.
 */
function createSchemaSql(schema: string): string {
  return `do $$ begin
    if getdatabaseencoding() <> 'UTF8' then raise 'its encoding is %', getdatabaseencoding(); end if;
    perform pg_advisory_xact_lock(hashtext('${schema}'));
    if not exists (select from pg_namespace where nspname = '${schema}') then create schema ${schema}; end if;
    ${CREATE_FORMAT_TABLE};
  end $$`
}

/** Connects to the database without migrating it. */
export async function connectToPostgres<Tables>(options: PostgresOptions): Promise<Kysely<Tables>> {
  const name = withoutPassword(options.url)
  const db = new Kysely<Tables>({
    dialect: {
      createDriver: () => new PostgresDriver(options),
      createQueryCompiler: () => new SqliteCompatibleCompiler(),
      createAdapter: () => new PostgresAdapter(),
      createIntrospector: (own) => new PostgresIntrospector(own),
    },
  })
  try {
    await sql.raw(createSchemaSql(options.schema)).execute(db)
    refuseNewerFormat(name, await readFormatVersion(db), options.supported)
    return db
  } catch (cause) {
    await db.destroy()
    if (cause instanceof UserError && !cause.cause) throw cause
    throw new UserError({
      code: 'DATABASE_UNUSABLE',
      message: `The database ${name} cannot be opened (${describeError((cause as Error).cause ?? cause)}).`,
      remedy: `Check that it runs and is in UTF8, and that the URL's user may create the schema ${options.schema}.`,
      cause,
    })
  }
}
