import { readFileSync, statSync } from 'node:fs'
import { join } from 'node:path'
import t from 'tap'
import { scratch } from '#test/scratch'
import { takeProcessLock } from './process-lock.ts'
import { openDatabase } from './sqlite.ts'

const createTable = (name) => (db) => db.schema.createTable(name).addColumn('value', 'text').execute()

t.test('an older format is migrated with its data, and a newer one is refused untouched', async (t) => {
  const path = join(scratch(t), 'state.sqlite')
  const first = await openDatabase(path, [createTable('a')])
  await first.insertInto('a').values({ value: 'kept' }).execute()
  await first.destroy()
  t.equal(statSync(path).mode & 0o777, 0o600)

  const failing = async (db) => {
    await createTable('b')(db)
    throw new Error('half-way')
  }
  await t.rejects(openDatabase(path, [createTable('a'), failing]), /half-way/)
  const second = await openDatabase(path, [createTable('a'), createTable('b')])
  t.same(await second.selectFrom('a').selectAll().execute(), [{ value: 'kept' }])
  await second.destroy()

  const before = readFileSync(path)
  await t.rejects(openDatabase(path, [createTable('a')]), { code: 'FORMAT_TOO_NEW' })
  t.ok(before.equals(readFileSync(path)))
})

t.test('a lock has one holder', async (t) => {
  const path = join(scratch(t), 'lock')
  const release = takeProcessLock(path, 'The first')
  t.throws(() => takeProcessLock(path, 'The first'), { code: 'ALREADY_RUNNING' })
  release()
  t.doesNotThrow(() => takeProcessLock(path, 'The second')())
})
