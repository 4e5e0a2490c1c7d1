import { readFileSync, writeFileSync } from 'node:fs'
import t from 'tap'
import { query } from '#test/databases'
import { TestDatabaseEngine } from '#test/engine'

t.test('a backup passes its drill, and one that ends early fails it', async (t) => {
  const engine = await TestDatabaseEngine.create(t, 'mariadb')
  const url = await engine.serve(t, 'active')
  await query(
    url,
    'CREATE TABLE t (id int PRIMARY KEY); INSERT INTO t VALUES (1); CREATE TABLE m (a int) ENGINE=MEMORY',
  )
  t.equal((await engine.run('export', 'active')).status, 0)
  const passed = await engine.run('drill', 'standby')
  t.equal(passed.status, 0, passed.stderr)
  const dump = readFileSync(engine.dump)
  writeFileSync(engine.dump, dump.subarray(0, dump.length / 2))
  t.equal((await engine.run('drill', 'standby')).status, 1)
})
