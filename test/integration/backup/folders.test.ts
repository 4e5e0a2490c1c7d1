import { existsSync, mkdirSync, readdirSync, readFileSync, statSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import t from 'tap'
import { eventually, output } from '#test/processes'
import { listingOf, TestTree } from '#test/tree'

const tree = (await TestTree.create(t)).mirrorsFolders()
const { active, pbs, standby } = tree
const versions = join(pbs.backup, 'versions')
const sh = (script, cwd = active.data) => output('sh', ['-ec', script], { cwd })
const OWN_EXPORTER = 'rsync -aHI --delete data/ disk/backup/'
const listings = new Map()

// The PBS can make no delta while this file exists.
const hold = join(pbs.home, 'hold')
const zstd = `#!/bin/sh\nwhile [ -e '${hold}' ]; do sleep 0.05; done\nexec ${await sh('command -v zstd | tr -d "\\n"')} "$@"\n`
writeFileSync(join(pbs.home, 'zstd'), zstd, { mode: 0o755 })
pbs.env = { PATH: `${pbs.home}:${process.env.PATH}` }
await tree.start()

async function change(t, script) {
  await sh(script)
  const version = await tree.backUp()
  listings.set(version.id, await listingOf(active.data))
  t.equal(await listingOf(standby.data), listings.get(version.id), script)
  return version
}

/** No size or time shows these changes. */
const SUBTLE_CHANGES = [
  'rm -rf ./*; mkdir -m 555 d; ln -s .. up; echo 1 >a; ln a b; echo 2 >c; touch -r a c',
  'cp -p a t; mv t b',
  'ln -f a b',
  'mv c t; mv b c; mv t b',
  'echo 3 >b; touch -r a b',
]

for (const [name, exporter] of [
  ['a resilient folder', active.folderCommand()],
  ["a release's own exporter", OWN_EXPORTER],
]) {
  t.test(`with ${name}, every change of content or of hard links reaches the standby`, async (t) => {
    active.runs(exporter)
    for (const script of SUBTLE_CHANGES) await change(t, script)
  })
}

t.test('a link in the last version leads no file out of the next, or into it', async (t) => {
  active.runs(active.folderCommand())
  const outside = join(tree.home, 'outside')
  mkdirSync(outside)
  await sh('echo same >same; echo old >other', outside)
  const before = statSync(join(outside, 'same')).ctimeMs
  await change(t, `ln -s '${outside}' door`)
  await change(t, `rm door; cp -a '${outside}' door; echo new >door/other`)
  await change(t, `rm -r door; ln -s '${outside}' door`)
  await tree.idle()
  t.same([await sh('cat same other', outside), statSync(join(outside, 'same')).ctimeMs], ['same\nold\n', before])
})

t.test('a delta that takes long delays no backup', async (t) => {
  writeFileSync(hold, '')
  await change(t, 'echo held >a')
  const jobs = async () => JSON.parse((await pbs.curl('/v1/jobs')).stdout).queued
  await eventually(async () => (await jobs()).some(({ name, isRunning }) => name === 'compact' && isRunning))
  await change(t, 'echo passes >a')
  await sh('rm hold', pbs.home)
})

t.test('each of these versions is restored exactly, also by hand', async (t) => {
  await tree.idle()
  for (const [id, listing] of listings) {
    t.equal(await listingOf(await tree.restore(id)), listing, `backup ${id}`)
    t.equal(await listingOf(await tree.restoreByHand(id)), listing)
  }
  t.equal(await pbs.promise(), 'ok')
  t.ok(existsSync(join(versions, '2', 'stays-whole')), 'since the next one has joined two of its files')
  t.same(readdirSync(join(versions, '1')).includes('whole'), false)
})

t.test('an export reads no file that has not changed', async (t) => {
  await pbs.stop()
  const bytesRead = () => Number(/^rchar: (\d+)/m.exec(readFileSync(`/proc/${active.process.pid}/io`, 'utf8'))[1])
  await sh('head -c 50M /dev/zero >idle')
  await tree.export()
  const before = bytesRead()
  await sh('echo changed >a')
  await tree.export()
  t.ok(bytesRead() - before < 25e6, 'neither it nor its exporter')
  await sh('rm idle')
  await tree.export()
  await pbs.start()
})

t.test('neither a PBS nor an import takes set-id bits or special files', async (t) => {
  active.runs(OWN_EXPORTER)
  await sh('mkdir shared; echo >program; mkfifo pipe; chmod 6755 program shared')
  const { id, warnings } = await tree.backUp()
  t.match(warnings, [/^The backup keeps "program" without the set-id bit/])
  const unsafe = (folder) => sh('find . -perm /6000 -o -type p', folder)
  const whole = join(versions, `${id}`, 'whole', 'data')
  t.not(await unsafe(active.backup), '')
  for (const folder of [whole, standby.backup, standby.data]) t.equal(await unsafe(folder), '', folder)

  await tree.idle()
  await sh('chmod u+s program; mkfifo pipe', whole)
  await sh('chmod u+s program', standby.backup)
  await tree.backUp()
  for (const folder of [standby.backup, standby.data]) t.equal(await unsafe(folder), '', 'nor from its own last copy')
  await sh('rm -r shared program pipe')
})

t.test('paths past the limits are named, and all else is backed up', async (t) => {
  const pathOf = (bytes) => `${`${'x'.repeat(199)}/`.repeat(18)}${'y'.repeat(bytes - 3600)}`
  const deep = (levels) => 'd/'.repeat(levels)
  await sh(`mkdir -p ${pathOf(3800)} ${pathOf(3801)}/${'z'.repeat(203)} ${deep(260)}; echo fits >${deep(255)}file`)
  for (const exporter of [active.folderCommand(), OWN_EXPORTER]) {
    active.runs(exporter)
    const { id, warnings } = await tree.backUp()
    t.equal(warnings.length, 1)
    t.match(warnings[0], /^The backup leaves out "[dx].{162}", "[dx].{162}": .* at most 3800 bytes and 256 levels/)
    for (const folder of [standby.data, await tree.restore(id)]) {
      t.equal(await sh(`cat ${deep(255)}file; ls ${deep(256)} ${pathOf(3800)} -d | wc -l`, folder), 'fits\n2\n')
      await sh(`[ ! -e ${deep(257)} ] && [ ! -e ${pathOf(3801)} ]`, folder)
    }
  }
})
