import { sql } from 'kysely'
import t from 'tap'
import { CA_SCHEMA } from '#services/ca/database'
import { KEDIFA_SCHEMA } from '#services/kedifa/database'
import { MASTER_SCHEMA } from '#services/master/store/migrations'
import { TestPostgres } from '#test/postgres'
import { eventually } from '#test/processes'
import { scratch } from '#test/scratch'
import { describeError } from '../errors.ts'
import { GroupCommit } from './group-commit.ts'
import { Storage } from './storage.ts'
import { parseDatabaseUrl } from './url.ts'

const log = { warn: () => undefined }
const postgres = await TestPostgres.get()
const createNotes = ({ schema }) =>
  schema.createTable('notes').addColumn('name', 'text').addColumn('count', 'integer').execute()
const addColumn = ({ schema }) => schema.alterTable('notes').addColumn('more', 'text').execute()
const schemaOf = (...migrations) => ({ service: 'master', migrations, tables: {} })
const NOTES = schemaOf(createNotes)
const names = async (db) => (await db.selectFrom('notes').selectAll().orderBy('name').execute()).map(({ name }) => name)

async function open(t, schema, options) {
  const storage = await Storage.open(schema, options, log)
  t.teardown(() => storage.close())
  return storage
}

const KINDS = {
  SQLite: async (t) => ({ dir: scratch(t) }),
  PostgreSQL: async (t) => ({ dir: scratch(t), databaseUrl: await postgres.createDatabase() }),
}

for (const [kind, newPlace] of Object.entries(KINDS)) {
  t.test(`${kind}: text sorts by its bytes, and numbers come back as numbers`, async (t) => {
    const { db } = await open(t, NOTES, await newPlace(t))
    const rows = ['é', 'a b', 'B', 'ab', '😀'].map((name) => ({ name, count: 2 ** 50 }))
    await db.insertInto('notes').values(rows).execute()
    t.strictSame(await names(db), ['B', 'a b', 'ab', 'é', '😀'])
    t.strictSame((await sql`select sum(count) as sum from notes`.execute(db)).rows, [{ sum: 5 * 2 ** 50 }])
  })

  t.test(`${kind}: a change that fails undoes itself, and not those that share its commit`, async (t) => {
    const { db } = await open(t, NOTES, await newPlace(t))
    const commits = new GroupCommit(db)
    const write = (name, query) =>
      commits.write(async (transaction) => {
        await transaction.insertInto('notes').values({ name }).execute()
        await sql.raw(query).execute(transaction)
      })
    const outcomes = await Promise.allSettled([write('a', 'select 1'), write('b', 'nonsense'), write('c', 'select 1')])
    t.has(outcomes, [{ status: 'fulfilled' }, { status: 'rejected' }, { status: 'fulfilled' }])
    t.same(await names(db), ['a', 'c'])
  })

  t.test(`${kind}: an older format is migrated, and a newer one is refused`, async (t) => {
    const place = await newPlace(t)
    const first = await Storage.open(NOTES, place, log)
    await first.db.insertInto('notes').values({ name: 'kept' }).execute()
    await first.close()
    const second = await Storage.open(schemaOf(createNotes, addColumn), { dir: place.dir }, log)
    t.same(await second.db.selectFrom('notes').selectAll().execute(), [{ name: 'kept', count: null, more: null }])
    await second.close()
    await t.rejects(Storage.open(NOTES, place, log), { code: 'FORMAT_TOO_NEW' })
  })

  t.test(`${kind}: each service names all its tables, so that a backup misses none`, async (t) => {
    for (const schema of [MASTER_SCHEMA, CA_SCHEMA, KEDIFA_SCHEMA]) {
      const { db } = await open(t, schema, await newPlace(t))
      const found = (await db.introspection.getTables()).map(({ name }) => name)
      t.same(found.sort(), ['format', ...Object.keys(schema.tables)].sort())
    }
  })
}

async function twoReplicas(t) {
  const databaseUrl = await postgres.createDatabase()
  const replicas = await Promise.all([1, 2].map(() => open(t, NOTES, { dir: scratch(t), databaseUrl })))
  return Object.assign(replicas, { databaseUrl })
}

t.test("replicas' writers take turns, and a reader sees one moment", async (t) => {
  const [one, other] = await twoReplicas(t)
  await one.db.insertInto('notes').values({ name: 'a', count: 0 }).execute()
  const countIn = async (db) => (await db.selectFrom('notes').select('count').executeTakeFirst()).count
  const addOne = ({ db }) =>
    db.transaction().execute(async (own) => {
      const count = (await countIn(own)) + 1
      await own.updateTable('notes').set({ count }).execute()
    })
  await other.read(async (db) => {
    await countIn(db)
    await Promise.all(Array.from({ length: 60 }, (_unused, index) => addOne(index % 2 ? one : other)))
    t.equal(await countIn(db), 0)
  })
  t.equal(await countIn(one.db), 60)
})

t.test('a writer that is paused loses its turn, and its change', async (t) => {
  const [one, other] = await twoReplicas(t)
  const paused = await one.db.startTransaction().execute()
  await paused.insertInto('notes').values({ name: 'lost' }).execute()
  await other.db.transaction().execute((db) => db.insertInto('notes').values({ name: 'kept' }).execute())
  await t.rejects(paused.commit().execute(), { code: 'DATABASE_UNAVAILABLE' })
  await paused.rollback().execute()
  t.same(await names(one.db), ['kept'])
})

t.test('a message of any size reaches the other replica, also after a crash of the database', async (t) => {
  const [one, other] = await twoReplicas(t)
  const heard = []
  other.subscribe('note', (body) => heard.push(body))
  const long = '😀\0'.repeat(50_000)
  await one.broadcast('note', long)
  t.ok((await eventually(() => heard[0])) === long)

  await postgres.crash()
  await t.rejects(names(one.db), { status: 503 })
  await postgres.start()
  t.ok(await eventually(() => one.broadcast('note', 'again').then(() => heard.includes('again'))))
})

t.test('a replica stops writing once a newer one has migrated', async (t) => {
  const replicas = await twoReplicas(t)
  await open(t, schemaOf(createNotes, addColumn), { dir: scratch(t), databaseUrl: replicas.databaseUrl })
  await t.rejects(replicas[0].db.transaction().execute(names), { code: 'FORMAT_TOO_NEW' })
})

t.test('a database that cannot be used is named, and its password is not', async (t) => {
  const reasonFor = (databaseUrl, dir = scratch(t)) =>
    Storage.open(NOTES, { dir, databaseUrl }, log).catch(describeError)
  const wrong = Object.assign(new URL(postgres.urlOf('postgres')), { password: 'secret-word' }).href
  const reasons = [wrong, postgres.urlOf('absent'), 'mysql://ann:secret-word@localhost/db'].map((url) => reasonFor(url))
  t.match(await Promise.all(reasons), [/password authentication failed/, /"absent" does not exist/, /not one of Postg/])
  t.notMatch((await Promise.all(reasons)).join(), /secret-word|pass%20word/)
  t.throws(() => parseDatabaseUrl('postgres://db.example.org/db'), /in clear/)

  const dir = scratch(t)
  await (await Storage.open(NOTES, { dir }, log)).close()
  t.match(await reasonFor(postgres.urlOf('postgres'), dir), 'control-plane move')
})
