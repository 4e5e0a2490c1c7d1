import Sqlite from 'better-sqlite3'
import { Kysely, SqliteDialect } from 'kysely'
import t from 'tap'
import { Topics } from '#runtime/async/topics'
import { CREATE_FORMAT_TABLE, migrate } from '#runtime/storage/migrations'
import { CA_SCHEMA } from './database.ts'
import { Revocations } from './revocations.ts'

t.test('no look-up reads all that was ever revoked', async (t) => {
  const database = new Sqlite(':memory:').exec(CREATE_FORMAT_TABLE)
  const dialect = new SqliteDialect({ database })
  await migrate(new Kysely({ dialect }), CA_SCHEMA.migrations)
  const queries = []
  const db = new Kysely({ dialect, log: ({ query }) => queries.push(query) })
  const revocations = new Revocations({ db, topics: new Topics() }, { realm: 'cas' })
  await revocations.has('1')
  await revocations.isKeyBarred('key')
  await revocations.watch(undefined, 0, AbortSignal.abort())

  const steps = queries
    .filter(({ sql }) => sql.includes(' where '))
    .map(({ sql, parameters }) => database.prepare(`explain query plan ${sql}`).get(parameters).detail)
  t.match(steps, [/^SEARCH .*\(serial=/, /^SEARCH .*\(barred_key=/, /^SEARCH .*\(realm=\? AND listed_until>/])
})
