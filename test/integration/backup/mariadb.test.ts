import { once } from 'node:events'
import { createReadStream, readFileSync, rmSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { text } from 'node:stream/consumers'
import t from 'tap'
import { clientOf, query, tryQuery, withParts } from '#test/databases'
import { TestDatabaseEngine } from '#test/engine'
import { checkout, eventually, launch, output, run } from '#test/processes'

const engine = await TestDatabaseEngine.create(t, 'mariadb')
const url = await engine.serve(t, 'source')
const reset = (schema) => query(url, `DROP DATABASE db; CREATE DATABASE db; USE db; ${schema}`)

async function succeeds(t, task, home) {
  const { status, stderr, warnings } = await engine.run(task, home)
  t.equal(status, 0, `the ${task} succeeds`, { stderr })
  return warnings
}

t.test('a table that is replaced during the export keeps its rows, and InnoDB takes writes meanwhile', async (t) => {
  await reset(`CREATE TABLE a_long SELECT REPEAT('x', 1000) AS text FROM seq_1_to_5000;
    CREATE TABLE t SELECT seq FROM seq_1_to_100; CREATE TABLE t_new LIKE t;
    CREATE TABLE z_aria ENGINE = Aria SELECT 1 AS n`)
  // Until this pipe is read, the export stays in the first table.
  await output('mkfifo', [engine.dump])
  const exporting = succeeds(t, 'export', 'source')
  const pipe = createReadStream(engine.dump)
  const running = (pattern) =>
    query(url, `SELECT COUNT(*) FROM information_schema.processlist WHERE id <> CONNECTION_ID() AND ${pattern}`)
  await eventually(async () => (await running("info LIKE '%a_long%'")) === '1')

  await query(url, 'INSERT INTO t_new SELECT * FROM t')
  const changes = ['RENAME TABLE t TO t_old, t_new TO t; DROP TABLE t_old', 'INSERT INTO z_aria VALUES (2)']
  const changing = Promise.all(changes.map((change) => query(url, change)))
  await eventually(async () => (await running("state LIKE 'Waiting for%lock'")) === '2')
  const dump = await text(pipe)
  await Promise.all([exporting, changing])
  rmSync(engine.dump)
  writeFileSync(engine.dump, dump)

  await succeeds(t, 'import', 'clone')
  const counts = 'SELECT COUNT(*) FROM t; SELECT COUNT(*) FROM t_new; SELECT COUNT(*) FROM z_aria'
  t.equal(await query(await engine.serve(t, 'clone'), counts), '100\n0\n1')
})

t.test('the export gives way to a change of schema that had begun and holds its table', async (t) => {
  await query(url, 'CREATE TABLE slow ENGINE = Aria SELECT seq FROM seq_1_to_200000')
  const altering = query(url, 'ALTER TABLE slow ADD digest text AS (SHA2(REPEAT(seq, 100), 512)) STORED')
  await eventually(async () => (await query(url, 'SHOW PROCESSLIST')).includes('ALTER TABLE slow'))
  await succeeds(t, 'export', 'source')
  await altering
  t.match(readFileSync(engine.dump, 'utf8'), 'CREATE TABLE `slow`')
})

t.test('an import refuses a dump that is not what was exported', async (t) => {
  await reset("CREATE TABLE t (n int, word text); INSERT INTO t VALUES (1, 'one'), (2, 'two')")
  await succeeds(t, 'export', 'source')
  const dump = readFileSync(engine.dump, 'utf8')
  const damages = {
    'The table `db`.`t` has 1 rows, and had 2': dump.replace("(1,'one'),\n", ''),
    'The table `db`.`t` has other values': dump.replace("'two'", "'twO'"),
    'does not end as it should': dump.slice(0, dump.indexOf('-- table `db`.`t`')),
    'The dump has format 2': dump.replace('format 1', 'format 2'),
    'The dump is from MariaDB 99.1': dump.replace(/(?<=Server version\t)\d+\.\d+/, '99.1'),
  }
  for (const [message, damaged] of Object.entries(damages)) {
    writeFileSync(engine.dump, damaged)
    t.match(await engine.run('import', 'clone'), { status: 1, stderr: message })
  }
  t.equal(await query(await engine.serve(t, 'clone'), 'SELECT COUNT(*) FROM t'), '100', 'and keeps what it had')
})

t.test('what is broken or cannot be kept is named, and the tables are backed up', async (t) => {
  await reset(`CREATE TABLE items (id int, spare int); INSERT INTO items VALUES (1, 1);
    CREATE USER former@localhost; GRANT ALL ON db.* TO former@localhost;
    CREATE DEFINER = former@localhost FUNCTION twice(x int) RETURNS int DETERMINISTIC RETURN 2 * x;
    CREATE VIEW doubled AS SELECT twice(id) AS d FROM items; DROP USER former@localhost;
    CREATE TABLE gone (n int); CREATE VIEW orphan AS SELECT n FROM gone; DROP TABLE gone;
    CREATE TRIGGER stale BEFORE UPDATE ON items FOR EACH ROW SET NEW.spare = 0; ALTER TABLE items DROP spare;
    CREATE VIEW sound AS SELECT id FROM items;
    CREATE TABLE paths (path text DEFAULT _utf8mb4 x'615c5c62');
    CREATE TABLE fleeting (n int) ENGINE = MEMORY;
    CREATE TABLE precise (n int, s bigint unsigned AS ROW START, e bigint unsigned AS ROW END,
      PERIOD FOR SYSTEM_TIME (s, e)) WITH SYSTEM VERSIONING;
    CREATE TABLE local (moment timestamp, day date AS (DATE(moment)) STORED);
    SET time_zone = '+12:00'; INSERT INTO local (moment) VALUES ('2020-01-02 01:00');
    XA START 'open'; INSERT INTO items VALUES (2); XA END 'open'; XA PREPARE 'open'`)
  t.teardown(() => query(url, "XA ROLLBACK 'open'"))
  const exported = [
    '`fleeting` is empty',
    '`paths`',
    '`precise`',
    '`twice`',
    '`doubled` is broken',
    '`orphan` is broken',
    'XA',
  ]
  t.match(await succeeds(t, 'export', 'source'), exported)
  t.match(await succeeds(t, 'import', 'clone'), [
    '`local`, the server computed or rounded `day`',
    'trigger `db`.`stale`',
  ])
  t.equal(await query(await engine.serve(t, 'clone'), 'SELECT * FROM sound'), '1')
})

t.test('a full server is backed up, its plugins are kept, and an event that was due runs once', async (t) => {
  await reset(`INSTALL SONAME 'simple_password_check'; CREATE TABLE runs (n int);
    SET GLOBAL event_scheduler = OFF, max_connections = 10; SET timestamp = 1000000000;
    CREATE EVENT due ON SCHEDULE AT NOW() + INTERVAL 1 HOUR DO INSERT INTO runs VALUES (1)`)
  const [command, parameters] = clientOf(url)
  const idle = []
  while (idle.length < 11) {
    idle.push(launch(command, [...parameters, '--unbuffered'], { stdio: 'pipe' }))
    idle.at(-1).stdin.write('SELECT 1;\n')
    await once(idle.at(-1).stdout, 'data')
  }
  t.match(await tryQuery(url, 'SELECT 1'), { stderr: 'Too many connections' })
  t.match(await succeeds(t, 'export', 'source'), ['event_scheduler, max_connections'])
  await Promise.all(idle.map((client) => client.stdin.end() && once(client, 'close')))
  await query(url, "UNINSTALL SONAME 'simple_password_check'; SET GLOBAL max_connections = DEFAULT")

  await succeeds(t, 'import', 'clone')
  const clone = await engine.serve(t, 'clone')
  t.match(await tryQuery(clone, "CREATE USER weak IDENTIFIED BY 'a'"), { stderr: 'simple_password_check' })
  await eventually(async () => (await query(clone, 'SHOW EVENTS')) === '')
  t.equal(await query(clone, 'SELECT COUNT(*) FROM runs'), '1')
})

t.test('a backup that mariadb-dump wrote is repaired as it loads', async (t) => {
  await reset(`CREATE TABLE t SELECT 1 AS id, 2 AS spare; CREATE VIEW v1 AS SELECT id FROM t; CREATE VIEW v2 AS SELECT id FROM v1;
    CREATE TRIGGER stale BEFORE UPDATE ON t FOR EACH ROW SET NEW.spare = 0; ALTER TABLE t DROP spare;
    CREATE DATABASE z; CREATE SEQUENCE z.counter; CREATE TABLE counted (n int DEFAULT NEXTVAL(z.counter));
    CREATE PROCEDURE z.greet() SELECT 'hello'; CREATE USER reader IDENTIFIED BY 'sesame';
    GRANT EXECUTE ON PROCEDURE z.greet TO reader; GRANT SELECT ON db.* TO reader;
    INSTALL SONAME 'ha_archive'; CREATE TABLE archived (id int AUTO_INCREMENT KEY) ENGINE = ARCHIVE;
    INSERT INTO archived VALUES (), (); SET innodb_strict_mode = OFF;
    CREATE TABLE wide (${Array.from({ length: 45 }, (_column, index) => `c${index} varchar(50)`)})`)
  const { hostname, port, password } = new URL(url)
  await output('mariadb-dump', [
    ...['--no-defaults', '-h', hostname, '-P', port, '-uadmin', `-p${password}`, `--result-file=${engine.dump}`],
    ...['--all-databases', '--routines', '--events', '--triggers', '--hex-blob', '--skip-dump-date'],
  ])
  t.match(await succeeds(t, 'import', 'clone'), ['trigger stale of `db` was not restored'])
  const reader = withParts(await engine.serve(t, 'clone'), { username: 'reader', password: 'sesame' })
  t.match(
    await query(reader, 'SELECT * FROM v2; CALL z.greet; SELECT COUNT(*) FROM archived; SHOW CREATE TABLE archived'),
    /^1\nhello\n2\n.*ENGINE=ARCHIVE/,
  )
})

t.test(
  'in a backup that mariadb-dump wrote, current rows stay current for a server whose time ends later',
  async (t) => {
    const [old, later] = ["'2038-01-19 03:14:07.999999'", "'2106-02-07 06:28:15.999999'"]
    const dumpWith = (end) =>
      [
        ...['CREATE TABLE `implicit` (', '  `a` text', ') ENGINE=InnoDB WITH SYSTEM VERSIONING;'],
        ...[
          'INSERT INTO `implicit` (`a`, row_start, row_end) VALUES',
          `(${old},'2020',${end}),`,
          `('\\',','2020',${end});`,
        ],
        ...['CREATE TABLE `named` (', '  `e` timestamp(6) GENERATED ALWAYS AS ROW END,', '  `a` text'],
        ...[') ENGINE=InnoDB WITH SYSTEM VERSIONING;', `INSERT INTO \`named\` (\`e\`, \`a\`) VALUES (${end},${old});`],
        ...['CREATE TABLE `plain` (', '  `a` text', ') ENGINE=InnoDB;', `INSERT INTO \`plain\` VALUES (${old});`, ''],
      ].join('\n')
    const script = join(checkout, 'software/mariadb/backup/mend.awk')
    t.equal(await output('gawk', ['-b', '-v', 'ends_later=1', '-f', script], { input: dumpWith(old) }), dumpWith(later))
  },
)

t.test('data of an earlier version is upgraded before it is served, and that of a later one is refused', async (t) => {
  const home = join(engine.folder, 'clone')
  const note = join(home, 'current/data/mysql_upgrade_info')
  writeFileSync(note, '99.1.0-MariaDB')
  const scripts = ['stack/database/database.sh', 'mariadb/engine.sh'].map((name) => join(checkout, 'software', name))
  const task = ['serve', new URL(url).hostname, '3307', join(engine.folder, 'password')]
  t.match(await run('bash', [...scripts, home, ...task]), { status: 1, stderr: 'The data is from MariaDB 99.1' })
  writeFileSync(note, '10.3.0-MariaDB')
  const version = await query(await engine.serve(t, 'clone'), 'SELECT @@version')
  t.match(readFileSync(note, 'utf8'), version.split('-')[0])
})
