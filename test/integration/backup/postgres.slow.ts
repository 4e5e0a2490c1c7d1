import { appendFileSync, readFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import pg from 'pg'
import t from 'tap'
import { query, tryQuery, withParts } from '#test/databases'
import { TestDatabaseEngine } from '#test/engine'
import { sortedDumpOf } from '#test/postgres-content'
import { eventually, output, run } from '#test/processes'
import { listingOf } from '#test/tree'

const fixture = (name) => readFileSync(join(import.meta.dirname, 'postgres', `${name}.sql`), 'utf8')
const CLEAN = { status: 0, stdout: '', stderr: '', warnings: [] }
const DATABASES = ['db', 'postgres', 'template1', `-d a=b 'é' "\\?%/`]

const SERVER = `SELECT datname, datdba::regrole, encoding, datcollate, datlocprovider, datallowconn, datistemplate,
    datconnlimit, datacl, shobj_description(oid, 'pg_database') FROM pg_database WHERE datname !~ '_before_' ORDER BY 1;
  SELECT datname, setrole::regrole::text, setconfig FROM pg_db_role_setting
    LEFT JOIN pg_database ON oid = setdatabase WHERE datname IS NULL OR datname !~ '_before_' ORDER BY 1, 2;
  SELECT rolname, rolcanlogin, rolcreaterole, rolpassword, shobj_description(oid, 'pg_authid') FROM pg_authid
    WHERE rolname <> 'postgres' ORDER BY 1;
  SELECT roleid::regrole::text, member::regrole::text, grantor::regrole FROM pg_auth_members ORDER BY 1, 2;
  SELECT DISTINCT ON (lower(name)) lower(name), setting FROM pg_file_settings
    WHERE name <> 'log_timezone' ORDER BY 1, seqno DESC;
  SELECT last_value FROM counter; TABLE second.numbered; TABLE second.renumbered; TABLE filled`

async function everythingAt(url) {
  const contents = DATABASES.map((name) => sortedDumpOf(withParts(url, { pathname: encodeURIComponent(name) })))
  return [await query(url, SERVER), ...(await Promise.all(contents))].join('\n')
}

async function connect(t, connectionString) {
  const client = new pg.Client({ connectionString }).on('error', () => undefined)
  await client.connect()
  t.teardown(() => client.end())
  return client
}

const loadByHand = (url, file) => run('psql', ['-X', '-q', url, '-f', file])

t.test('an unusual server', async (t) => {
  const engine = await TestDatabaseEngine.create(t, 'postgres')
  engine.env = { TZ: 'America/Lima' }
  const url = await engine.serve(t, 'source')
  engine.env = { TZ: 'UTC' }
  await query(url, fixture('unusual'))
  const everything = await everythingAt(url)
  t.strictSame(await engine.run('export', 'source'), CLEAN)
  const dump = readFileSync(engine.dump, 'utf8')

  await t.test('is cloned whole', async (t) => {
    t.strictSame(await engine.run('import', 'clone'), CLEAN)
    const clone = await engine.serve(t, 'clone')
    t.equal(await everythingAt(clone), everything)
    const closed = `ALTER DATABASE closed ALLOW_CONNECTIONS true; \\connect closed
      SELECT n, to_regnamespace('public') FROM archive.kept`
    t.equal(await query(clone, closed), '7|')
  })

  await t.test('gives the same dump when its clients hold every connection', async (t) => {
    const limit = Number(await query(url, 'SHOW max_connections'))
    const tries = await Promise.allSettled(Array.from({ length: limit + 1 }, () => connect(t, url)))
    t.match(tries.find(({ reason }) => reason)?.reason.message, 'too many clients')
    t.strictSame(await engine.run('export', 'source'), CLEAN)
    t.equal(readFileSync(engine.dump, 'utf8'), dump)
  })

  await t.test('loads with psql into a new service, which keeps its password', async (t) => {
    t.notMatch(dump, await query(url, "SELECT rolpassword FROM pg_authid WHERE rolname = 'postgres'"))
    const first = await engine.serve(t, 'new')
    await query(first, "ALTER ROLE postgres PASSWORD 'another-password'")
    const fresh = withParts(first, { password: 'another-password' })
    t.match(await loadByHand(fresh, engine.dump), { status: 0, stderr: /^$/ })
    t.equal(await everythingAt(fresh), everything)
  })

  await t.test('loads with psql into its own service, which keeps the newer data aside', async (t) => {
    await query(url, 'INSERT INTO late VALUES (2); DROP TABLE places')
    await connect(t, url)
    const { status, stderr } = await loadByHand(url, engine.dump)
    t.equal(status, 0)
    t.notMatch(stderr, 'ERROR')
    t.equal(await everythingAt(url), everything)
    const aside = withParts(url, { pathname: /kept as "(db_before_\d+)"/.exec(stderr)[1] })
    t.equal(await query(aside, 'SELECT count(*) FROM late'), '2')
    await query(url, "SELECT format('DROP DATABASE %I', datname) FROM pg_database WHERE datname ~ '_before_' \\gexec")
  })

  await t.test('gives the same data under any settings, and with its database "postgres" closed', async (t) => {
    const dataOf = (text) => text.slice(text.indexOf('Type: DATABASE;'), text.lastIndexOf('dump complete'))
    await query(url, `ALTER DATABASE postgres ALLOW_CONNECTIONS false; ${fixture('obstacles')}`)
    t.strictSame(await engine.run('export', 'source'), CLEAN)
    t.equal(dataOf(readFileSync(engine.dump, 'utf8')), dataOf(dump))
    t.strictSame(await engine.run('import', 'obstructed'), CLEAN)
  })
})

t.test('a plain server', async (t) => {
  const engine = await TestDatabaseEngine.create(t, 'postgres')
  const url = await engine.serve(t, 'source')
  await query(url, 'CREATE TABLE a AS SELECT generate_series(1, 1000) AS n; CREATE TABLE b AS TABLE a')
  const isWaiting = () => query(url, "SELECT pid FROM pg_stat_activity WHERE wait_event_type = 'Lock'")

  await t.test("does not pass the export's settings to its own connections", async (t) => {
    const asGuest = withParts(url, { username: 'guest', password: 'sesame' })
    const loop = `CREATE ROLE guest LOGIN PASSWORD 'sesame'; BEGIN; CREATE EXTENSION dblink;
      SELECT * FROM dblink('${asGuest}', 'SELECT current_user') AS answer (name text); ROLLBACK`
    t.equal(await query(url, loop), 'guest')
  })

  await t.test('is dumped whole during a migration, which meets no deadlock', async (t) => {
    const migration = await connect(t, url)
    await migration.query('BEGIN; ALTER TABLE a ADD id uuid DEFAULT gen_random_uuid()')
    const exporting = engine.run('export', 'source')
    await eventually(isWaiting)
    await migration.query(`TRUNCATE b; INSERT INTO b VALUES (1); CREATE TABLE c AS TABLE b; CREATE ROLE newer;
      ALTER TABLE c OWNER TO newer`)
    await query(url, 'CREATE DATABASE another')
    await migration.query('COMMIT')
    t.strictSame(await exporting, CLEAN)
    t.strictSame(await engine.run('import', 'clone'), CLEAN)
    const clone = await engine.serve(t, 'clone')
    t.equal(await sortedDumpOf(clone), await sortedDumpOf(url))
    await query(withParts(clone, { pathname: 'another' }), 'SELECT 1')
    await query(url, 'DROP DATABASE another')
  })

  await t.test('is dumped while several clients reload tables without a pause', async (t) => {
    let isReloading = true
    const reloading = ['a', 'a', 'b'].map(async (name) => {
      const client = await connect(t, url)
      while (isReloading)
        await client.query(`TABLE pg_extension; TRUNCATE ${name}; INSERT INTO ${name} SELECT generate_series(1, 1000)`)
    })
    const exported = await engine.run('export', 'source')
    isReloading = false
    await Promise.all(reloading)
    t.strictSame(exported, CLEAN)
    t.equal(readFileSync(engine.dump, 'utf8').match(/^1000\b/gm).length, 2)
  })

  await t.test('is dumped again if a table that was too many to lock is reloaded under the dump', async (t) => {
    await query(url, 'CREATE DATABASE crowded')
    const crowded = withParts(url, { pathname: 'crowded' })
    await query(
      crowded,
      `CREATE TABLE a AS SELECT 'before' AS word;
      DO $$ BEGIN FOR n IN 1..2000 LOOP EXECUTE format('CREATE TABLE t%s ()', n); END LOOP; END $$`,
    )
    // The export counts this catalog's rows last, just before it starts pg_dump.
    const blocker = await connect(t, crowded)
    await blocker.query('BEGIN; LOCK pg_largeobject_metadata')
    const exporting = engine.run('export', 'source')
    await eventually(isWaiting)
    await blocker.query("TRUNCATE a; INSERT INTO a VALUES ('after'); COMMIT")
    t.strictSame(await exporting, CLEAN)
    t.ok(readFileSync(engine.dump, 'utf8').includes('(word) FROM stdin;\nafter\n'))
    await query(url, 'DROP DATABASE crowded WITH (FORCE)')
  })

  await t.test('is dumped again if an enum label is renamed under the dump', async (t) => {
    await query(url, "CREATE TYPE mood AS ENUM ('old'); CREATE TABLE moods AS SELECT 'old'::mood")
    // The export reads this catalog once it has its snapshot.
    const blocker = await connect(t, url)
    await blocker.query('BEGIN; LOCK pg_publication')
    const exporting = engine.run('export', 'source')
    await eventually(isWaiting)
    await blocker.query("ALTER TYPE mood RENAME VALUE 'old' TO 'new'; COMMIT")
    t.strictSame(await exporting, CLEAN)
    t.match(readFileSync(engine.dump, 'utf8'), /AS ENUM \(\s+'new'.*FROM stdin;\nnew\n/s)
  })

  await t.test('refuses a dump that lacks a row, ends early or is newer, and keeps what it had', async (t) => {
    const dump = readFileSync(engine.dump, 'utf8')
    const before = await listingOf(join(engine.folder, 'clone'))
    for (const [text, stderr] of [
      [dump.replace('\n999\n', '\n'), 'public.b has 999 rows, and had 1000'],
      [dump.slice(0, dump.indexOf('-- Data for Name: b')), 'The dump ends early'],
      [dump.replace('format 1', 'format 2'), /format 2.*Upgrade slapstack/],
    ]) {
      writeFileSync(engine.dump, text)
      t.match(await engine.run('import', 'clone'), { status: 1, stderr })
    }
    t.ok((await listingOf(join(engine.folder, 'clone'))) === before)
  })

  await t.test("imports pg_dumpall's own output, also that of version 14", async (t) => {
    await query(
      url,
      'CREATE EXTENSION earthdistance CASCADE; ALTER TABLE c ADD p earth GENERATED ALWAYS AS (ll_to_earth(n, n)) STORED',
    )
    const dump = await output('pg_dumpall', ['--dbname', url], { env: { PGPASSWORD: new URL(url).password } })
    const older = dump
      .replace(/^(-- Dumped from database version) .*/gm, '$1 14.9')
      .replace('\n\\connect', '\nGRANT pg_monitor TO newer GRANTED BY unable;$&')
    writeFileSync(engine.dump, older)
    t.strictSame(await engine.run('import', 'clone'), CLEAN)
    const probe = `SET ROLE newer; CREATE TABLE d AS SELECT pg_has_role('pg_monitor', 'member'); RESET ROLE;
      SELECT *, (SELECT count(*) FROM a), (SELECT round(latitude(p)) FROM c) FROM d`
    t.equal(await query(await engine.serve(t, 'clone'), probe), 't|1000|1')
  })

  await t.test('names what is broken or not kept, and keeps the tables', async (t) => {
    await query(url, fixture('broken'))
    appendFileSync(join(engine.folder, 'source/current/data/pg_hba.conf'), 'host replication all all reject\n')
    const names = async (task, home, patterns) => {
      const { status, stderr, warnings } = await engine.run(task, home)
      t.same(
        { status, stderr, count: warnings.length },
        { status: 0, stderr: '', count: patterns.length },
        warnings.join('\n'),
      )
      for (const pattern of patterns) t.match(warnings.join('\n'), pattern)
      t.notMatch(warnings.join(), 'secret')
    }
    await names('export', 'source', [
      ...['index public.halfway', 'table public.adopted', 'table information_schema.hidden', 'slot follower'],
      ...['tablespace fast', 'subscription feed', 'pg_hba.conf', 'setting archive_command'],
    ])
    await names('import', 'clone', [
      ...['CONSTRAINT children orphaned', 'CONSTRAINT expired', 'INDEX failing', 'VIEW DATA failed'],
      ...['public.stale has 1 rows, and had 0', 'FUNCTION unloadable()', 'VIEW dependent', 'VIEW endless'],
      ...['public.total has other values', 'setting shared_preload_libraries'],
    ])
    const clone = await engine.serve(t, 'clone')
    t.equal(await query(clone, 'SELECT count(*) FROM children; SHOW wal_level'), '2\nminimal')
    t.match(await tryQuery(clone, "INSERT INTO children VALUES (2, '2000-01-01')"), { stderr: 'expired' })
    const { warnings } = await engine.run('export', 'clone')
    t.match(warnings, ['shared_preload_libraries is neither in use nor kept'], 'with no slot for replication, too')
  })
})

t.test('a server starts again after ALTER SYSTEM has given it a value that it cannot start with', async (t) => {
  const engine = await TestDatabaseEngine.create(t, 'postgres')
  await t.test('before', async (t) => {
    const url = await engine.serve(t, 'source')
    await t.resolves(query(url, "ALTER SYSTEM SET max_connections = 2; ALTER SYSTEM SET work_mem = '9MB'"))
  })
  t.equal(await query(await engine.serve(t, 'source'), 'SHOW max_connections; SHOW work_mem'), '100\n9MB')
})
