import { mkdirSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import t from 'tap'
import { query, withParts } from '#test/databases'
import { TestDatabaseEngine } from '#test/engine'
import { output } from '#test/processes'

const engine = await TestDatabaseEngine.create(t, 'mariadb')
const [elsewhere, live] = [await engine.serve(t, 'elsewhere'), await engine.serve(t, 'live')]
const shop = withParts(elsewhere, { pathname: 'shop' })
const asApp = withParts(live, { username: 'slapstack_app', password: 'app' })
await query(live, "CREATE USER slapstack_app IDENTIFIED BY 'app'; GRANT ALL ON db.* TO slapstack_app")
await query(
  elsewhere,
  "CREATE DATABASE shop; DROP DATABASE db; CREATE USER 'Shop Owner'; GRANT ALL ON shop.* TO 'Shop Owner'",
)
await query(
  shop,
  `CREATE SEQUENCE numbers START WITH 7 NOCACHE;
  CREATE TABLE items (id int PRIMARY KEY DEFAULT NEXTVAL(numbers), name text, picture blob);
  CREATE TABLE \`or\`\`ders\` (item int, FOREIGN KEY (item) REFERENCES items (id));
  INSERT INTO items (name, picture) VALUES ('é\\r\\nUSE \`shop\`;', x'00ff0a27'), ('DEFINER=\`x\`@\`y\` utf8mb4_0900_ai_ci', NULL);
  CREATE DEFINER = 'Shop Owner' VIEW names AS SELECT name FROM items;
  CREATE DEFINER = 'Shop Owner' FUNCTION total() RETURNS int READS SQL DATA RETURN (SELECT COUNT(*) FROM items);
  CREATE DEFINER = 'Shop Owner' TRIGGER ordering AFTER INSERT ON items FOR EACH ROW INSERT INTO \`or\`\`ders\` VALUES (NEW.id);
  CREATE DEFINER = 'Shop Owner' EVENT nightly ON SCHEDULE EVERY 1 DAY DISABLE DO DO 1`,
)
const CONTENT = `SELECT id, name, HEX(picture) FROM items; SELECT total(), COUNT(*) FROM names;
  SELECT event_name, status FROM information_schema.events`
const content = await query(shop, CONTENT)

const upload = join(engine.folder, 'upload', 'dump')
mkdirSync(join(upload, '..'))
const { hostname, password } = new URL(elsewhere)
const DUMP = `mariadb-dump --no-defaults -h ${hostname} -u admin -p${password} --routines --events`
const make = (script) =>
  output('bash', ['-eo', 'pipefail', '-c', `{ ${script}; } >"$0"`, upload], { cwd: engine.folder })
const load = () => engine.run('load-dump', 'live', upload)
const state = () => query(live, `SHOW DATABASES; SELECT @@read_only; ${CONTENT}`)

const FORMATS = {
  'one database': `${DUMP} shop`,
  'all databases, by zstd': `${DUMP} --all-databases --add-drop-database | zstd`,
  'saved by PowerShell': `${DUMP} --hex-blob --databases shop | sed 's/$/\\r/' | iconv -f UTF-8 -t UTF-16 | gzip`,
}

for (const [name, script] of Object.entries(FORMATS)) {
  t.test(`a dump whose definers do not exist here is the application's afterwards: ${name}`, async (t) => {
    await make(script)
    const { status, stderr } = await load()
    t.equal(status, 0, stderr)
    t.equal(await query(asApp, CONTENT), content)
    t.equal(await query(asApp, "INSERT INTO items (name) VALUES ('new'); SELECT item FROM `or``ders`"), '9')
    t.notMatch(await query(live, 'SHOW DATABASES'), /shop|slapstack_import/)
  })
}

t.test('a failure leaves the database as it was', async (t) => {
  const before = await state()
  const FAILURES = [
    [`${DUMP} shop | head -n 60`, /breaks off/],
    [`${DUMP} shop | sed 's/^INSERT INTO .items./INSERT INTO nowhere/'`, /nowhere' doesn't exist/],
    ['echo "-- PostgreSQL database dump"', /builtin:postgres/],
    ['echo "DO 1;"', /holds no table/],
  ]
  for (const [script, stderr] of FAILURES) {
    await make(`set +o pipefail; ${script}`)
    t.match(await load(), { status: 1, stderr })
    t.equal(await state(), before)
  }
})

t.test("MySQL's own statements and collations are adapted, and the old tables are kept", async (t) => {
  writeFileSync(
    upload,
    `-- MySQL dump 10.13  Distrib 8.4.3, for Linux (x86_64)
--
-- Host: localhost    Database: blog
SET @MYSQLDUMP_TEMP_LOG_BIN = @@SESSION.SQL_LOG_BIN;
SET @@SESSION.SQL_LOG_BIN= 0;
SET @@GLOBAL.GTID_PURGED=/*!80000 '+'*/ '3e11fa47-71ca-11e1-9e33-c80aa9429562:1-5,
4e11fa47-71ca-11e1-9e33-c80aa9429562:1-2';
CREATE TABLE \`posts\` (
  \`title\` varchar(20) COLLATE utf8mb4_0900_as_cs NOT NULL,
  \`tags\` json DEFAULT NULL,
  UNIQUE KEY (\`title\`)
) ENGINE=InnoDB DEFAULT CHARSET=utf8mb4 COLLATE=utf8mb4_0900_ai_ci /*!80016 ENCRYPTION='N' */;
INSERT INTO \`posts\` VALUES ('a','[1]'),('a ',NULL),('A',NULL);
-- Dump completed on 2026-03-01 12:00:00
`,
  )
  const { status, stderr, warnings } = await load()
  t.equal(status, 0, stderr)
  t.equal(await query(asApp, 'SHOW TABLES; SELECT COUNT(*) FROM posts'), 'posts\n3')
  t.equal(await query(live, "SELECT COUNT(*) FROM mysql.proc WHERE db = 'db'"), '0')
  t.match(warnings[0], 'lacks utf8mb4_0900_ai_ci, utf8mb4_0900_as_cs')
  const [, kept] = /kept in the database (\w+)/.exec(warnings.at(-1))
  t.equal(await query(live, `SELECT COUNT(*) FROM ${kept}.items`), '3')
})

t.test('the folder of a backup is loaded with its exact values', async (t) => {
  await query(shop, 'CREATE TABLE exact (value float); INSERT INTO exact VALUES (1.2345678)')
  t.match(await engine.run('export', 'elsewhere'), { status: 0 })
  await make('tar -c -C backup .')
  const { status, stderr } = await load()
  t.equal(status, 0, stderr)
  const exact = 'SELECT value + 0e0 FROM shop.exact'
  t.equal(await query(live, exact), await query(shop, exact))
  t.equal(await query(live, 'SELECT COUNT(*) FROM db.posts'), '3', 'a database that the dump lacks stays')
})

t.test("a script may name its own database in any spelling, also where a table has the database's name", async (t) => {
  writeFileSync(
    upload,
    `DROP SCHEMA IF EXISTS blog;
CREATE SCHEMA blog;
USE blog;
CREATE TABLE blog (id int, note varchar(20) DEFAULT 'blog.blog');
INSERT INTO blog (id) VALUES (7);
CREATE VIEW bare AS SELECT blog.id, note
  FROM blog.blog;
CREATE VIEW quoted AS select \`blog\`.\`id\`, \`blog\`.\`blog\`.\`note\` from \`blog\`.\`blog\`;
CREATE DEFINER=CURRENT_USER SQL SECURITY INVOKER VIEW broken AS SELECT * FROM missing;
`,
  )
  const { status, stderr, warnings } = await load()
  t.equal(status, 0, stderr)
  t.equal(await query(asApp, 'SELECT * FROM bare; SELECT * FROM quoted'), '7\tblog.blog\n7\tblog.blog')
  t.equal(await query(live, "SHOW DATABASES LIKE 'blog'"), '')
  t.match(warnings[0], /^The view broken was not restored/)
})
