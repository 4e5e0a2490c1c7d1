import { randomBytes } from 'node:crypto'
import { existsSync, mkdirSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import t from 'tap'
import { eventually, output } from '#test/processes'
import { slowTest } from '#test/slow'
import { flipBit, listingOf, TestTree } from '#test/tree'

const tree = await TestTree.create(t)
const { active, pbs: donor } = tree
const listings = new Map()
donor.configure({ import: '' })
await Promise.all([active.start(), donor.start()])

const journalOf = (pbs) => readFileSync(join(pbs.home, 'equeue.log'), 'utf8')
const adoptionsOf = (pbs) =>
  [...journalOf(pbs).matchAll(/adopted backup (\d+) from \w+, (.*)/g)].map(([, id, form]) => `${id} ${form}`)
const hasAdopted = (pbs) => eventually(async () => (await tree.status(pbs)).adopted.includes(donor.guid))

async function change(script, pbs = donor) {
  await output('sh', ['-ec', script], { cwd: join(active.home, 'data') })
  const { id } = await tree.export()
  listings.set(id, await listingOf(join(active.home, 'data')))
  await eventually(async () => (await tree.ids(pbs)).includes(id))
}

/** Returns a PBS that takes the donor's place, and is not started yet. */
async function successor(t, settings) {
  const pbs = await tree.addPbs({ export: active.url, pbs: donor.url, ...settings })
  t.teardown(() => pbs.stop())
  donor.configure({ export: '', pbs: pbs.url })
  active.configure({ pbs: pbs.url })
  return pbs
}

async function restoresAll(t, pbs, ids) {
  t.same(await tree.ids(pbs), ids)
  for (const id of ids) t.equal(await listingOf(await tree.restore(id, pbs)), listings.get(id), `backup ${id}`)
}

/** Makes the PBS stop in the test of its third delta, for as long as the returned file exists. */
async function pauseInThirdDelta(pbs) {
  const [bin, paused] = [join(pbs.home, 'bin'), join(pbs.home, 'paused')]
  const zstd = (await output('sh', ['-c', 'command -v zstd'])).trim()
  const script = `#!/bin/sh
echo >>'${bin}/runs'
if [ "$(wc -l <'${bin}/runs')" = 3 ]; then touch '${paused}'; while [ -e '${paused}' ]; do sleep 0.05; done; fi
exec '${zstd}' "$@"
`
  mkdirSync(bin)
  writeFileSync(join(bin, 'zstd'), script, { mode: 0o755 })
  pbs.env = { PATH: `${bin}:${process.env.PATH}` }
  return paused
}

tree.write('big', randomBytes(500_000))
await change('echo 1 >small; mkdir a; echo 1 >a/file; ln a/file hard; ln -s small link')
await change('printf changed | dd of=big bs=1 seek=1000 conv=notrunc')
await change('rm -r a; echo 33 >small')
await change('echo 444 >small')
// The new file changes the manifest's size. Otherwise the last delta may compare contents, and ignore times.
await change('echo 5555 >small; chmod 700 big; echo new >new')
// New settings start the compaction, for which a PBS with no import would wait a minute.
donor.configure({})
await donor.promise()
await eventually(() => !existsSync(join(donor.backup, 'versions/4/whole')))

t.test('a new PBS adopts every version as a delta, through a kill and with backups going on', async (t) => {
  const pbs = await successor(t)
  const paused = await pauseInThirdDelta(pbs)
  await pbs.start()
  await eventually(() => existsSync(paused))
  await change('echo 66666 >small', pbs)
  t.match(await tree.status(pbs), { adopted: { length: 0 }, failure: null })
  await pbs.stop()
  rmSync(paused)
  t.same(readdirSync(join(pbs.backup, 'versions')), ['3', '4', '5', '6'])

  await pbs.start()
  await hasAdopted(pbs)
  t.same(adoptionsOf(pbs), ['4 as a delta', '3 as a delta', '2 as a delta', '1 as a delta'])
  await restoresAll(t, pbs, [1, 2, 3, 4, 5, 6])
  t.equal(await listingOf(await tree.restoreByHand(1, { archive: pbs.backup })), listings.get(1))
  await pbs.restart()
  t.same((await tree.status(pbs)).adopted, [donor.guid])
})

t.test('a peer that is down fails nothing, and gives only what has not expired', async (t) => {
  await donor.stop()
  const pbs = await successor(t, { retention: '3B' })
  await pbs.start()
  await eventually(() => journalOf(pbs).includes(`No answer from ${donor.guid}`))
  await eventually(async () => (await tree.ids(pbs)).includes(6))
  t.equal(await pbs.promise(), 'ok')
  await donor.start()
  await hasAdopted(pbs)
  t.same(adoptionsOf(pbs), ['5 whole', '4 as a delta'])
  await restoresAll(t, pbs, [4, 5, 6])
})

t.test('only the PBSes of the group can read the history', async (t) => {
  for (const path of ['/v1/history', '/v1/versions/1/delta']) t.match((await donor.curl(path)).stdout, 'is for: pbs')
})

t.test('a PBS with no backup adopts all but what the donor finds damaged', async (t) => {
  const delta = join(donor.backup, 'versions/2/delta.zst')
  await flipBit(delta)
  const pbs = await successor(t, { export: '' })
  await pbs.start()
  await hasAdopted(pbs)
  await restoresAll(t, pbs, [3, 4, 5])
  await flipBit(delta)
  await donor.call((client) => client.verify({}))
})

slowTest(t, 'a delta that does not fit the times of our copy is replaced by one pull', async (t) => {
  const pbs = await successor(t, { export: '', retention: '2B' })
  await pbs.start()
  await hasAdopted(pbs)
  await pbs.stop()
  rmSync(join(pbs.disk, 'state'), { recursive: true })
  rmSync(join(pbs.backup, 'versions/4'), { recursive: true })
  await output('touch', ['-d', '2001-01-01', join(pbs.backup, 'versions/5/whole/data/hard')])
  pbs.configure({ retention: '2W' })
  await pbs.start()
  await hasAdopted(pbs)
  t.same(adoptionsOf(pbs).slice(2), ['4 whole', '3 as a delta', '2 as a delta', '1 as a delta'])
  await restoresAll(t, pbs, [1, 2, 3, 4, 5])
})

slowTest(t, 'a version that is damaged before the adoption ends is adopted again', async (t) => {
  const pbs = await successor(t, { export: '' })
  const paused = await pauseInThirdDelta(pbs)
  await pbs.start()
  await eventually(() => existsSync(paused))
  await flipBit(join(pbs.backup, 'versions/3/delta.zst'))
  rmSync(paused)
  await hasAdopted(pbs)
  t.match(journalOf(pbs), 'The adopted backup 3 is damaged.')
  await restoresAll(t, pbs, [1, 2, 3, 4, 5])
  t.equal(await pbs.promise(), 'ok')
})

slowTest(t, 'a new PBS follows an export that was wiped, and adopts nothing of the old history', async (t) => {
  await active.stop()
  rmSync(join(active.disk, 'state'), { recursive: true })
  active.configure({ epoch: '2' })
  await active.start()
  const { id } = await tree.export()
  const pbs = await successor(t)
  await pbs.start()
  await hasAdopted(pbs)
  t.same(await tree.ids(pbs), [id])
})
