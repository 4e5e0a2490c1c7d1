import { existsSync, readdirSync } from 'node:fs'
import { join } from 'node:path'
import t from 'tap'
import { member } from '#test/cluster'
import { query, withParts } from '#test/databases'
import { curl, eventually } from '#test/processes'
import { listingOf, NEVER } from '#test/tree'
import { lostKeys, olderProcessesIn, resumeWithPresentBuild, startReleasedCluster, testEachRelease } from './builds.ts'

const NOTES = `CREATE TABLE notes (id int PRIMARY KEY, text varchar(100)); INSERT INTO notes VALUES (1, '');
  CREATE VIEW note AS SELECT text FROM notes;`

/**
 * The note is read through a view, by a user that the owner created, so the view and the user must have been kept too.
 */
const database = (schema) => ({
  fill: (url) => query(url, `${NOTES} ${schema}`),
  write: (url, text) => query(url, `UPDATE notes SET text = '${text}'`),
  read: (url) => query(withParts(url, { username: 'reader', password: 'sesame' }), 'SELECT text FROM note'),
})

const put = (url, name, text) => curl('--fail', '-X', 'PUT', '--data-binary', text, `${url}/data/${name}`)

/** Each service holds one note that changes, beside data that does not. */
const RELEASES = {
  hello: {
    fill: (url) => put(url, 'folder/th%C3%A9%20things', 'filler '.repeat(5000)),
    write: (url, text) => put(url, 'note', text),
    read: (url) => curl('--fail', `${url}/data/note`),
  },
  postgres: database(`CREATE TABLE filler AS SELECT n, md5(n::text) FROM generate_series(1, 5000) n;
    CREATE ROLE reader LOGIN PASSWORD 'sesame'; GRANT SELECT ON note TO reader;`),
  mariadb: database(`CREATE TABLE filler AS SELECT seq, md5(seq) AS digest FROM seq_1_to_5000;
    CREATE USER reader IDENTIFIED BY 'sesame'; GRANT SELECT ON db.note TO reader;`),
}

const RESILIENT = ['--type', 'resilient', `--param=resiliency-backup-periodicity=${NEVER}`]
const BACKED_UP = ['first é', 'second 🐘', 'third']
const UNSAVED = 'in no backup'

async function testUpgrade(t, released, name) {
  const { fill, write, read } = RELEASES[name]
  const { cluster, old, present } = await startReleasedCluster(t, released)

  async function create(title, ...options) {
    const service = await old.json('request', title, `builtin:${name}`, '--wait', ...options)
    await fill(service.connection.url)
    return service.connection.url
  }

  let restoreCount = 0
  async function restoredListing(commandLine, id) {
    const folder = join(cluster.home, `restored-${++restoreCount}`)
    await commandLine.json('backup', 'restore', 'shop', `${id}`, '--to', folder)
    return listingOf(folder)
  }

  async function noteInClone(commandLine, id) {
    const title = `clone of ${id}`
    const options = ['--param', 'resilient-clone-number=0']
    const { connection } = await commandLine.json('backup', 'clone', 'shop', `${id}`, title, ...options)
    const note = await read(connection.url)
    await commandLine.json('destroy', title, '--yes')
    return note
  }

  await write(await create('plain'), UNSAVED)
  const spareUrl = await create('spare', ...RESILIENT)
  await write(spareUrl, 'on the standby')
  await old.json('backup', 'run', 'spare')
  const url = await create('shop', ...RESILIENT)
  const backups = []
  for (const note of BACKED_UP) {
    await write(url, note)
    const { id } = await old.json('backup', 'run', 'shop')
    backups.push({ id, listing: await restoredListing(old, id) })
  }
  await write(url, UNSAVED)

  const before = { plain: await old.settled('plain'), shop: await old.settled('shop') }
  const archives = join(member(before.shop, `PBS (${name} / 1)`).directory, 'srv/backup/pbs')
  const versions = join(archives, readdirSync(archives)[0], 'versions')
  const isDelta = ({ id }) => !existsSync(join(versions, `${id}`, 'whole'))
  await eventually(() => backups.slice(0, -1).every(isDelta))
  const listed = await old.json('backup', 'list', 'shop')
  await resumeWithPresentBuild(cluster)

  await t.test('the services answer at the same URLs, with their data', async (t) => {
    for (const [title, earlier] of Object.entries(before)) {
      const service = await present.settled(title)
      t.has(service.connection, earlier.connection, `what ${title} publishes`)
      t.same(lostKeys(earlier, service), [], `the JSON of ${title}`)
      t.equal(await eventually(() => read(service.connection.url)), UNSAVED)
    }
    t.same(olderProcessesIn(cluster.directory), [])
    await eventually(async () => (await present.json('info', 'shop')).groups[0].isProtected)
  })

  await t.test('a service of the old build keeps its dumps, and its manual failover', async (t) => {
    const [{ replication, failover }] = (await present.json('info', 'shop')).groups
    t.same([replication, failover], [undefined, 'manual'])
  })

  await t.test('a root of the old build moves, and keeps the passwords that it generated', async (t) => {
    const [root] = before.shop.instances
    const to = member(before.shop, `${name}1`).computer
    t.not(root.computer, to)
    t.has(await present.json('instance', 'move', root.guid, '--to', to, '--wait'), { computer: to, status: 'ok' })
    t.has((await present.settled('shop')).connection, before.shop.connection)
  })

  await t.test('the old backups are listed, restore to the same files, and clone', async (t) => {
    const found = await present.json('backup', 'list', 'shop')
    t.has(found, listed)
    t.equal(found.length, listed.length, 'the upgrade takes no first backup again')
    for (const { id, listing } of backups) t.equal(await restoredListing(present, id), listing, `backup ${id}`)
    t.equal(await noteInClone(present, backups[0].id), BACKED_UP[0])
  })

  await t.test('a new backup goes on in the old history, and the old command line reads both', async (t) => {
    const { id, history } = await old.json('backup', 'run', 'shop')
    t.ok(id > backups.at(-1).id)
    t.equal(history, listed[0].history)
    await eventually(() => backups.every(isDelta))
    t.has(await old.json('backup', 'list', 'shop'), listed)
    t.match(await old.run('backup', 'verify', 'shop'), { status: 0 })
    t.equal(await restoredListing(old, backups[0].id), backups[0].listing, 'through deltas of both builds')
    t.equal(await noteInClone(old, id), UNSAVED)
  })

  await t.test('a switchover loses nothing', async (t) => {
    await write(url, 'just before')
    const { connection } = await old.json('switchover', 'shop')
    t.not(connection.url, url)
    t.equal(await read(connection.url), 'just before')
    if (name !== 'hello') await t.resolves(query(connection['app-url'], 'CREATE TABLE of_the_app (n int)'))
  })

  await t.test('a standby takes over from a backup of the old build', async (t) => {
    await present.settled('spare')
    await write(spareUrl, UNSAVED)
    const { connection } = await present.json('takeover', 'spare')
    t.equal(await read(connection.url), 'on the standby')
  })
}

for (const name of Object.keys(RELEASES)) testEachRelease(t, name, (t, released) => testUpgrade(t, released, name))
