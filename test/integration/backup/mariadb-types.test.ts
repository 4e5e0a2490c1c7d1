import { readFileSync } from 'node:fs'
import t from 'tap'
import { clientOf, query, withParts } from '#test/databases'
import { TestDatabaseEngine } from '#test/engine'
import { output } from '#test/processes'
import { stateOf } from './mariadb/state.ts'

const QUIET = { status: 0, stderr: '', warnings: [] }
const outcomeOf = ({ status, stderr, warnings }) => ({ status, stderr, warnings })

/** Each of these settings changes what a new session reads or writes. */
const GLOBALS = {
  sql_select_limit: 1,
  sql_mode: "'ORACLE,ANSI_QUOTES,NO_BACKSLASH_ESCAPES,EMPTY_STRING_IS_NULL,PAD_CHAR_TO_FULL_LENGTH'",
  max_statement_time: 0.001,
  time_zone: "'-03:00'",
  max_join_size: 1,
  autocommit: 0,
  init_connect: "'SET NAMES latin1'",
  sql_safe_updates: 1,
  sql_quote_show_create: 0,
  group_concat_max_len: 4,
  max_allowed_packet: 16384,
  system_versioning_asof: "'2020-01-01'",
  enforce_storage_engine: "'InnoDB'",
  tx_isolation: "'READ-UNCOMMITTED'",
  tx_read_only: 1,
  read_only: 1,
}

const engine = await TestDatabaseEngine.create(t, 'mariadb')
const url = await engine.serve(t, 'source')
await query(url, readFileSync(new URL('mariadb/unusual.sql', import.meta.url)))
await query(url, "CREATE TABLE long_values SELECT REPEAT(x'ff', 100000) AS bytes, REPEAT('''', 300000) AS quotes")
const state = await stateOf(url)

t.strictSame(outcomeOf(await engine.run('export', 'source')), QUIET, 'the export has nothing to say')
const dump = readFileSync(engine.dump, 'latin1')

t.test('a clone has all that the source has', async (t) => {
  t.strictSame(outcomeOf(await engine.run('import', 'clone')), QUIET)
  const clone = await engine.serve(t, 'clone')
  t.equal(await stateOf(clone), state)
  t.equal(await query(clone, 'SELECT single + 0e0 FROM numbers WHERE id = 0'), '1234567')
  t.equal(
    await query(clone, 'INSERT INTO defaults () VALUES () RETURNING face, short, HEX(raw), HEX(japanese), long_text'),
    '😀\t😀\tFF00\t8790\t😀',
  )
  t.equal(await query(clone, 'SELECT n FROM versioned ORDER BY n; SELECT n FROM mysql.notes'), '2\n3\n1')
  t.equal(await query(withParts(clone, { username: 'reader', password: 'sesame' }), 'CALL greet'), 'é;;')

  await t.test('and the stock client loads the dump over it, leaving its URL as it is', async (t) => {
    await query(clone, "DROP TABLE texts; SET PASSWORD = PASSWORD('another-password')")
    const own = withParts(clone, { password: 'another-password' })
    const [command, parameters] = clientOf(own)
    await output(command, [...parameters, '--binary-mode', '--comments'], { input: Buffer.from(dump, 'latin1') })
    await query(own, "FLUSH PRIVILEGES; ALTER USER admin IDENTIFIED BY 'twelve-or-more'")
    t.equal(await stateOf(clone), state)
  })
})

t.test('global settings are named in a warning, and change no byte of the dump', async (t) => {
  const settings = Object.entries(GLOBALS).map(([name, value]) => `GLOBAL ${name} = ${value}`)
  await query(url, `SET ${settings}`)
  const { status, stderr, warnings } = await engine.run('export', 'source')
  t.strictSame({ status, stderr, count: warnings.length }, { status: 0, stderr: '', count: 1 })
  for (const name of Object.keys(GLOBALS)) t.match(warnings[0], name)
  t.equal(readFileSync(engine.dump, 'latin1'), dump)
  t.equal(await query(url, 'SELECT @@global.max_allowed_packet'), '16384')
})
