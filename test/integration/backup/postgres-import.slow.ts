import { mkdirSync, readFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import t from 'tap'
import { query, tryQuery, withParts } from '#test/databases'
import { TestDatabaseEngine } from '#test/engine'
import { output } from '#test/processes'

const engine = await TestDatabaseEngine.create(t, 'postgres')
const [elsewhere, live] = [await engine.serve(t, 'elsewhere'), await engine.serve(t, 'live')]
const shop = withParts(elsewhere, { pathname: 'shop' })
const asApp = withParts(live, { username: 'slapstack_app', password: 'app' })
await query(live, "CREATE ROLE slapstack_app LOGIN PASSWORD 'app'; ALTER DATABASE db OWNER TO slapstack_app")
await query(
  elsewhere,
  `CREATE ROLE "Shop Owner" LOGIN PASSWORD 'theirs'; CREATE ROLE reader;
  CREATE DATABASE shop OWNER "Shop Owner"; ALTER DATABASE shop SET work_mem = '9MB'`,
)
await query(
  shop,
  `CREATE EXTENSION pgcrypto; CREATE TABLE of_postgres (id int GENERATED ALWAYS AS IDENTITY); SET ROLE "Shop Owner";
  CREATE SCHEMA sales; CREATE TYPE sales.size AS ENUM ('s'); CREATE TYPE sales.pair AS (a int); CREATE DOMAIN sales.id AS int;
  CREATE TABLE sales.items (id serial PRIMARY KEY, name text, size sales.size); GRANT SELECT ON sales.items TO reader;
  CREATE TABLE sales.days (day int) PARTITION BY RANGE (day); CREATE TABLE sales.first PARTITION OF sales.days DEFAULT;
  INSERT INTO sales.items (name) VALUES (E'é\\n\\\\! two'), ('CREATE DATABASE x WITH TEMPLATE = template0 ');
  CREATE FUNCTION sales.count() RETURNS bigint LANGUAGE sql AS E'SELECT count(*)\\nFROM sales.items';
  CREATE MATERIALIZED VIEW sales.names AS SELECT name FROM sales.items; SELECT lo_from_bytea(7, 'large')`,
)
const CONTENT =
  "SELECT name FROM sales.items ORDER BY id; SELECT sales.count(), lo_get(7), md5(pg_get_functiondef('sales.count'::regproc))"
const content = await query(shop, CONTENT)

const upload = join(engine.folder, 'upload', 'dump')
mkdirSync(join(upload, '..'))
const make = (script) =>
  output('bash', ['-eo', 'pipefail', '-c', `{ ${script}; } >"$0"`, upload, shop, elsewhere], {
    cwd: engine.folder,
    env: { PGPASSWORD: new URL(elsewhere).password },
  })
const load = () => engine.run('load-dump', 'live', upload)
const databases = () => query(live, "SELECT string_agg(datname, ' ' ORDER BY datname) FROM pg_database")

const FORMATS = {
  plain: 'pg_dump "$1"',
  'with --clean and --create, by gzip': 'pg_dump --clean --create "$1" | gzip',
  'custom, by zstd': 'pg_dump --format=custom "$1" | zstd',
  directory: 'pg_dump --format=directory --file=folder "$1"; tar -c -C folder .',
  'saved by PowerShell': `pg_dump --inserts "$1" | sed 's/$/\\r/' | iconv -f UTF-8 -t UTF-16`,
  'from a later version': 'echo "SET transaction_timeout = 0;"; pg_dump "$1"',
}

for (const [name, script] of Object.entries(FORMATS)) {
  t.test(`a dump whose owners do not exist here is the application's afterwards: ${name}`, async (t) => {
    await query(live, 'DROP SCHEMA IF EXISTS sales CASCADE')
    await make(script)
    const { status, stderr, warnings } = await load()
    t.equal(status, 0, stderr)
    t.match(warnings[0], 'left out: Shop Owner, reader.')
    t.equal(await query(asApp, CONTENT), content)
    const changes =
      'INSERT INTO sales.items DEFAULT VALUES RETURNING id; DROP TABLE of_postgres, sales.days; DROP TYPE sales.pair'
    t.equal(await query(asApp, changes), '3')
  })
}

t.test('a dump that does not load changes nothing, and says why', async (t) => {
  const before = [await databases(), await query(live, CONTENT)]
  for (const [script, reason] of [
    ['pg_dump "$1" | sed "/^1\\t/q"; true', 'ends in the middle of a table'],
    ['pg_dump "$1" | head -n -12', 'ends early'],
    ['pg_dump "$1" | gzip | head -c -4', 'unexpected end of file'],
    ['pg_dump --format=custom "$1" | head -c -20', 'ends early'],
    ['pg_dump "$1" | sed s/pgcrypto/postgis/', 'extension "postgis" is not available'],
    ['echo "CREATE TABLE t (a int) ENGINE=InnoDB;"', 'syntax error'],
    [`echo "CREATE TABLE t (r regrole); INSERT INTO t VALUES ('gone');"`, 'role "gone" does not exist'],
    ['true', 'holds no table'],
    [`printf 'COPY missing FROM stdin;\\n\\\\! touch "%s/ran"\\n\\\\.\\n' "$PWD"`, 'relation "missing" does not exist'],
  ]) {
    await make(`set +o pipefail; ${script}`)
    const { status, stderr } = await load()
    t.equal(status, 1, reason)
    t.match(stderr, reason)
  }
  t.throws(() => readFileSync(join(engine.folder, 'ran')), /ENOENT/, 'no row is run as a command')
  t.same([await databases(), await query(live, CONTENT)], before)
})

t.test('a failure in the live server takes back the roles and the copies', async (t) => {
  await make('pg_dumpall --dbname="$2"')
  const oid = await query(live, "SELECT oid FROM pg_database WHERE datname = 'db'")
  await query(live, `CREATE DATABASE db_before_${oid}`)
  const before = await databases()
  t.match(await load(), { status: 1, stderr: 'already exists' })
  t.equal(await databases(), before)
  t.equal(await query(live, "SELECT to_regrole('reader')"), '')
  await query(live, `DROP DATABASE db_before_${oid}`)
})

t.test('pg_dumpall brings its roles and settings, and leaves the published passwords', async (t) => {
  await query(elsewhere, 'CREATE TABLE second ()')
  await make(
    `pg_dumpall --dbname="$2" | sed "s/'C.UTF-8'/'xx_YY.utf8'/; /ALTER ROLE postgres/s/PASSWORD .*/PASSWORD 'other';/"`,
  )
  const waiting = tryQuery(live, 'SELECT pg_sleep(100)')
  const { status, stderr, warnings } = await load()
  t.equal(status, 0, stderr)
  t.match(
    warnings.join('\n'),
    /xx_YY.utf8 is not installed.*several databases, which are now db, shop.*kept as db_before_/s,
  )
  t.match((await waiting).stderr, /terminating connection/)
  const asOwner = withParts(live, { username: 'Shop Owner', password: 'theirs', pathname: 'shop' })
  t.equal(await query(asOwner, `${CONTENT}; SHOW work_mem`), `${content}\n9MB`)
  t.equal(await query(asApp, 'SELECT count(*) FROM second'), '0')
})

t.test("a backup's folder is imported, and passes a drill that a damaged one fails", async (t) => {
  await query(elsewhere, 'INSERT INTO second DEFAULT VALUES')
  t.equal((await engine.run('export', 'elsewhere')).status, 0)
  await make('tar -c backup')
  const { status, stderr } = await load()
  t.equal(status, 0, stderr)
  t.equal(await query(live, 'SELECT count(*) FROM second'), '1')

  t.match(await engine.run('drill', 'standby'), { status: 0 })
  const damaged = join(engine.folder, 'damaged.sql')
  writeFileSync(damaged, readFileSync(engine.dump, 'utf8').replace(/^2\tCREATE.*\n/m, ''))
  t.match(await engine.run('drill', 'standby', damaged), { status: 1, stderr: 'items' })
})
