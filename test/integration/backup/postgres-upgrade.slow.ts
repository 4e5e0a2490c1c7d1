import { existsSync, mkdirSync, readdirSync, readFileSync, symlinkSync } from 'node:fs'
import { join } from 'node:path'
import t from 'tap'
import { query } from '#test/databases'
import { TestDatabaseEngine } from '#test/engine'
import { checkout, eventually, output } from '#test/processes'

// Debian has one major version at a time, so the later one comes from conda-forge.
const LATER = '18'
const later = join(checkout, '.cache', 'peers', `postgresql-${LATER}`)
if (!existsSync(join(later, 'bin', 'postgres'))) {
  const channel = ['--override-channels', '--channel', 'conda-forge']
  await output('micromamba', ['create', '--quiet', '--yes', '--prefix', later, ...channel, `postgresql=${LATER}`])
}

const engine = await TestDatabaseEngine.create(t, 'postgres')
const [first] = readdirSync('/usr/lib/postgresql')
const versions = join(engine.folder, 'versions')
mkdirSync(versions)
symlinkSync(`/usr/lib/postgresql/${first}`, join(versions, first))
symlinkSync(later, join(versions, LATER))
engine.env = { VERSIONS_FOLDER: versions }

engine.setParameters(`version=${first}`)
const url = await engine.serve(t, 'live')
const version = () => eventually(() => query(url, "SELECT current_setting('server_version_num')::int / 10000"))
await query(url, "CREATE TABLE orders AS SELECT generate_series(1, 1000) AS number; CREATE ROLE reader PASSWORD 'x'")

const apply = (...lines) => engine.apply('live', ...lines)

t.test('a version that cannot be had is refused, and the server goes on', async (t) => {
  t.equal(await version(), first)
  t.match(await apply('version=99'), `Version 99 is not installed on this computer, which has ${first} ${LATER}.`)
  t.match(await apply('replication=sync', `version=${LATER}`), 'Set replication=dump for the upgrade')
  t.equal(await version(), first)
})

t.test('an upgrade that fails leaves the database as it was', async (t) => {
  // The later version has no such extension.
  await query(url, "CREATE EXTENSION adminpack; CREATE TABLE old (renamed bool DEFAULT pg_file_rename('a', 'b'))")
  t.match(await apply(`version=${LATER}`), /The upgrade to version 18 failed, and the database is as it was/)
  t.equal(await version(), first)
  await query(url, 'DROP TABLE old; DROP EXTENSION adminpack')
  t.equal(await apply(`version=${first}`), '')
})

t.test('raising the version upgrades through a copy, and keeps the old database', async (t) => {
  t.equal(await apply('settings.work_mem=9MB', `version=${LATER}`), '')
  t.equal(await version(), LATER)
  t.equal(await query(url, "SELECT sum(number), to_regrole('reader') FROM orders; SHOW work_mem"), '500500|reader\n9MB')
  const kept = join(engine.folder, 'live', 'before-upgrade')
  t.same(
    readdirSync(kept).map((name) => readFileSync(join(kept, name, 'data', 'PG_VERSION'), 'utf8').trim()),
    [first],
  )
  t.match(await apply(`version=${first}`), `cannot go back to ${first}`)
  t.equal(await version(), LATER)
})
