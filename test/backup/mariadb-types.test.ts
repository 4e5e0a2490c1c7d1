import { once } from 'node:events'
import { join } from 'node:path'
import t from 'tap'
import { query } from '#test/databases'
import { checkout, eventually, launch, output, run } from '#test/processes'
import { freeSubnet, scratch, writeFiles } from '#test/scratch'

const PASSWORD = 'twelve-or-more'
const folder = writeFiles(scratch(t), { password: PASSWORD })
const dump = join(folder, 'dump.sql')
const subnet = await freeSubnet()
const scripts = ['stack/database/database.sh', 'mariadb/engine.sh'].map((name) => join(checkout, 'software', name))
const task = (home, ...parameters) => [...scripts, join(folder, home), ...parameters]

async function serve(t, home, port) {
  const address = `${subnet}.0.1`
  const server = launch('bash', task(home, 'serve', address, port, join(folder, 'password')), { stdio: 'ignore' })
  const closed = once(server, 'close')
  t.teardown(() => server.kill() && closed)
  const url = `mysql://admin:${PASSWORD}@${address}:${port}/db`
  await eventually(() => query(url, 'SELECT 1'))
  return url
}

const url = await serve(t, 'active', '3306')

t.test('UUIDs and addresses come back from a dump', async (t) => {
  await query(
    url,
    `CREATE TABLE typed (id uuid PRIMARY KEY, four inet4, six inet6, latin text CHARSET latin1, bytes blob, kind enum('?'));
    INSERT INTO typed VALUES ('123e4567-e89b-12d3-a456-426655440000', '10.0.0.1', '2001:db8::ab:cde', x'e981', x'ff00', '?')`,
  )
  await output('bash', task('active', 'export', dump))
  await output('bash', task('standby', 'import', dump))
  t.equal(
    await query(await serve(t, 'standby', '3307'), 'SELECT id, four, six, hex(latin), hex(bytes), kind FROM typed'),
    '123e4567-e89b-12d3-a456-426655440000\t10.0.0.1\t2001:db8::ab:cde\tE981\tFF00\t?',
  )
})

t.test('an ENUM whose values a dump would lose fails the export', async (t) => {
  await query(url, "CREATE TABLE `mo``od's` (face enum('😀', 'a')); INSERT INTO `mo``od's` VALUES ('😀')")
  t.match(await run('bash', task('active', 'export', dump)), {
    status: 1,
    stderr: "db.mo`od's.face. Make them VARCHAR",
  })
})
