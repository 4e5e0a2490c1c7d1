import { randomBytes } from 'node:crypto'
import { once } from 'node:events'
import { existsSync, readFileSync, rmSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { setTimeout } from 'node:timers/promises'
import t from 'tap'
import { MemberClient, parseMember } from '#client/apis/member'
import { DAY, HOUR } from '#runtime/time'
import { Clocks } from '#test/clocks'
import { eventually, processesIn, run } from '#test/processes'
import { slowTest } from '#test/slow'
import { listingOf, TestTree } from '#test/tree'

const textIn = (folder, name = 'file') => readFileSync(join(folder, name), 'utf8')
const applied = ({ home }) => textIn(join(home, 'data'))
const failureOf = (tree, pattern) => eventually(async () => pattern.test((await tree.status()).failure))

async function treeWithBackup(t, prepare = () => undefined, standbys = 1) {
  const tree = await TestTree.create(t, standbys)
  prepare(tree)
  await tree.start()
  tree.write('file', 'good')
  await tree.backUp()
  return tree
}

t.test('a failed backup is never reported as a good one', async (t) => {
  const tree = await treeWithBackup(t)
  const { active, pbs, standby } = tree
  const [exporter, importer] = [active, standby].map(({ script }) => readFileSync(script, 'utf8'))

  t.test('an exporter that fails in any way gives no backup', async (t) => {
    const failures = [
      ['echo no luck; exit 3', /exited with status 3: no luck/],
      [
        '(echo half; exit 2) | gzip >disk/backup/file; echo done',
        /A command in a pipe failed: their statuses were 2 0/,
      ],
      ['exit 0', /wrote nothing into/],
      ['rm -r disk/backup/*', /not one byte/],
      [': >disk/backup/file', /not one byte/],
      ['echo half >disk/backup/file; kill -9 $$', /status 137/],
      ['sleep 600', /did not end within 1 s/],
    ]
    active.configure({ 'time-limit': '1' })
    for (const [script, message] of failures) {
      active.runs(script)
      await t.rejects(tree.export(), message, script)
      t.match(await active.promise(), message)
    }
    t.match((await active.curl('/metrics')).stdout, 'slapstack_export{state="failed"} 1')
    await active.restart()
    t.match(await active.promise(), /did not end/, 'also after a restart')
    t.same(await tree.ids(), [1])
    t.equal(textIn(await tree.restore(1)), 'good')
    active.configure({ 'time-limit': '600' })
    active.runs(exporter)
    await tree.backUp()
    await tree.backUp()
    t.equal(await active.promise(), 'ok', 'an rsync that finds nothing to do is a success')
  })

  t.test('an export that changed after its manifest is never listed, and the next one is', async (t) => {
    const before = await tree.ids()
    await pbs.stop()
    tree.write('file', 'as exported')
    await tree.export()
    writeFileSync(join(active.backup, 'file'), 'changed')
    await pbs.start()
    await failureOf(tree, /does not match its manifest/)
    t.same(await tree.ids(), before)
    t.equal(applied(standby), 'good')
    tree.write('file', 'good')
    await tree.backUp()
  })

  t.test('a failed importer is undone, and retried with no manual step', async (t) => {
    standby.runs(`${importer}\nif grep -q bad data/file; then echo cannot import; exit 1; fi`)
    tree.write('file', 'bad')
    const { id } = await tree.export()
    await failureOf(tree, /cannot import/)
    t.match(await standby.promise(), /The import of backup \d+ failed/)
    t.ok(await eventually(() => applied(standby) === 'good' && textIn(standby.backup) === 'good'))
    standby.runs(importer)
    await eventually(async () => (await tree.status()).applied === id)
    t.same([applied(standby), await standby.promise()], ['bad', 'ok'])
  })

  t.test('a script that is killed half-way does not run on, and is run again', async (t) => {
    for (const [member, script] of [
      [active, exporter],
      [standby, importer],
    ]) {
      member.runs('touch begun; sleep 600')
      tree.write('file', `after the crash of ${member.guid}`)
      const exporting = tree.export().catch((error) => error)
      await eventually(() => existsSync(join(member.home, 'begun')))
      member.runs(script)
      await member.restart()
      t.equal((await exporting) instanceof Error, member === active)
      t.ok(await eventually(() => applied(standby) === `after the crash of ${member.guid}`))
      t.ok(await eventually(() => processesIn(member.home).length === 1))
    }
  })

  t.test('after kill -9 of any member at any moment, every listed version restores', async (t) => {
    pbs.configure({ retention: '4B' })
    const contents = new Map()
    const fill = (round) => `round ${round}\n`.repeat(200_000)
    for (let round = 0; round < 12; round++) {
      tree.write('file', fill(round))
      const exporting = tree.export().catch(() => undefined)
      // The delays sweep over the export, the pull, the import and the compaction.
      await setTimeout(40 * round)
      await [active, pbs, standby, pbs][round % 4].restart()
      await exporting
      contents.set((await tree.backUp()).digest, fill(round))
    }
    await tree.idle()
    const { versions } = await pbs.call((client) => client.verify({}))
    t.same(
      versions.map(({ damage }) => damage),
      [null, null, null, null],
    )
    for (const { id, digest } of versions) t.ok(textIn(await tree.restore(id)) === contents.get(digest), `backup ${id}`)
    t.equal(await listingOf(join(standby.home, 'data')), await listingOf(join(active.home, 'data')))
  })

  const clocks = await Clocks.create(t)
  t.test('a clock that jumps by months, both ways, evicts nothing', async (t) => {
    pbs.configure({ retention: '1h' })
    const before = await tree.ids()
    for (const day of [60, 0]) {
      clocks.setDay(day)
      for (const member of [active, pbs]) {
        member.env = clocks.env
        await member.restart()
      }
      const version = await tree.backUp()
      t.equal(Math.round((Date.parse(version.takenAt) - Date.now()) / DAY), day, 'the export follows the clock')
      before.push(version.id)
      await tree.idle()
      t.same(await tree.ids(), before, `on day ${day}`)
    }
  })

  t.test('an export that has lost its state pushes out nothing', async (t) => {
    const [before, data] = [await tree.ids(), applied(standby)]
    await active.stop()
    rmSync(join(active.disk, 'state'), { recursive: true })
    await active.start()
    tree.write('file', 'empty again')
    while ((await tree.export()).id <= before.at(-1));
    await failureOf(tree, /does not follow backup/)
    t.same(await tree.ids(), before)
    await pbs.stop()
    rmSync(pbs.disk, { recursive: true })
    await pbs.start()
    await failureOf(tree, /The push fails: .*does not follow backup/)
    t.ok(applied(standby) === data, 'not even through a new PBS')
  })
})

t.test('a full disk is a visible failure, and the last good backup restores', async (t) => {
  const tree = await treeWithBackup(t, ({ members }) => {
    for (const member of members) member.useSmallDisk('12m')
  })
  const fill = (member) => run('dd', ['if=/dev/zero', `of=${member.inside('filler')}`, 'bs=4k'])
  for (const member of tree.members) {
    await tree.idle()
    const [last, before] = [(await tree.ids()).at(-1), applied(tree.standby)]
    await fill(member)
    tree.write('file', randomBytes(100_000).toString('hex'))
    if (member === tree.active) await t.rejects(tree.export(), /No space left|disk is full/)
    else await tree.export().then(() => failureOf(tree, /No space left|disk is full/))
    if (member !== tree.standby) t.match(await member.promise(), /No space left|disk is full/)
    t.ok(textIn(await tree.restore(last)) === before && applied(tree.standby) === before, member.guid)

    if (member === tree.pbs) {
      member.configure({ retention: '1B' })
      await member.promise()
      t.ok(await eventually(async () => (await tree.ids()).length === 1), 'pruning still works')
      member.configure({ retention: '2W' })
    }
    rmSync(member.inside('filler'))
    await tree.backUp()
    t.ok(await eventually(async () => (await member.promise()) === 'ok'))
  }
})

t.test('a delta waits for the standby, unless that is failing', async (t) => {
  const tree = await treeWithBackup(t)
  const { pbs, standby } = tree
  const hasDelta = (id) => existsSync(join(pbs.backup, 'versions', `${id}`, 'delta.zst'))
  const jobs = async () => JSON.parse((await pbs.curl('/v1/jobs')).stdout).queued
  // A verification ends by queuing every job, as each minute does.
  const catchUp = () => pbs.call((client) => client.verify({}))
  standby.runs('until [ -e go ]; do sleep 0.05; done')
  tree.write('file', 'second')
  await tree.export()
  await eventually(async () => (await tree.ids()).includes(2))
  await catchUp()
  await eventually(async () => (await jobs()).every(({ name }) => name !== 'compact'))
  t.notOk(hasDelta(1))
  writeFileSync(join(standby.home, 'go'), '')
  t.ok(await eventually(() => hasDelta(1)))

  await standby.stop()
  tree.write('file', 'third')
  await tree.export()
  await eventually(async () => (await tree.ids()).includes(3))
  t.ok(await eventually(() => catchUp().then(() => hasDelta(2))))
})

slowTest(t, 'one slow standby delays no other, and catches up', async (t) => {
  const tree = await treeWithBackup(t, undefined, 2)
  const [quick, slow] = tree.pairs
  await eventually(async () => (await tree.status(slow.pbs)).applied === 1)
  slow.standby.runs('until [ -e go ]; do sleep 0.05; done; rsync -ac disk/backup/ data/')
  await tree.backUp()
  await tree.backUp()
  t.ok(await eventually(async () => (await tree.ids(slow.pbs)).includes(3)), 'nor does it delay its own PBS')
  t.equal((await tree.status(slow.pbs)).applied, 1)

  // This pull begins, and then reads nothing.
  await slow.pbs.stop()
  await tree.backUp()
  const { credential } = slow.pbs
  const client = new MemberClient(parseMember(tree.active.url), { ca: { file: tree.ca.certFile }, credential })
  const stream = await client.openStream('/v1/rsync/4', 'rsync', AbortSignal.timeout(30_000))
  const cutOff = once(stream.on('error', () => undefined).resume(), 'close')
  tree.write('file', 'newer')
  await tree.backUp(quick.pbs)
  await cutOff
  await client.close()

  writeFileSync(join(slow.standby.home, 'go'), '')
  await slow.pbs.start()
  t.ok(await eventually(() => applied(slow.standby) === 'newer'))
})

t.test('an absent or stale backup fails the promise and shows in the metrics', async (t) => {
  const tree = await (await TestTree.create(t)).start()
  const { active, pbs } = tree
  const metrics = async () => (await pbs.curl('/metrics')).stdout
  const clocks = await Clocks.create(t)
  pbs.env = clocks.env
  function later(offsetMs) {
    clocks.set(offsetMs)
    return pbs.restart()
  }
  pbs.configure({ schedule: '0 * * * *' })
  t.equal(await pbs.promise(), 'ok', 'not before one is due')
  await later(3 * HOUR)
  t.match(await pbs.promise(), /There is no backup/)
  t.match(await metrics(), 'slapstack_backup{state="stale"} 1\nslapstack_backup{state="absent"} 1')

  tree.write('file', 'scheduled')
  active.configure({ schedule: '* * * * * *' })
  await active.promise()
  await eventually(() => applied(tree.standby) === 'scheduled')
  t.match(await pbs.promise(), /The newest backup is stale/)
  t.match(await metrics(), /slapstack_backup_age_seconds\{copy="archive"\} 108\d\d/)
  await later(0)
  t.equal(await pbs.promise(), 'ok')
  t.match(await metrics(), 'slapstack_backup{state="stale"} 0\nslapstack_backup{state="absent"} 0')
})

t.test('calls that come during an export share the next one', async (t) => {
  const tree = await treeWithBackup(t)
  tree.active.runs('sleep 1; date +%N >disk/backup/file')
  const exports = await Promise.all(Array.from({ length: 10 }, () => tree.export()))
  t.ok(new Set(exports.map(({ id }) => id)).size < 5)
})
