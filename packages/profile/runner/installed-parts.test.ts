import { appendFileSync, readdirSync } from 'node:fs'
import { join } from 'node:path'
import t from 'tap'
import { scratch, writeFiles } from '#test/scratch'
import { InstalledParts } from './installed-parts.ts'

const finish = (record, digest, ...paths) => Object.assign(record, { digest, paths })

t.test("a killed run's checkpoints count, and its earlier paths stay on record", async (t) => {
  const directory = scratch(t)
  const first = await InstalledParts.open(directory)
  finish(first.begin('changed'), 'old', '/old')
  await first.complete()

  const killed = await InstalledParts.open(directory)
  const outer = killed.begin('outer')
  finish(killed.begin('changed'), 'new', '/new')
  await killed.checkpoint()
  finish(outer, 'done', '/outer')
  await killed.checkpoint()
  appendFileSync(join(directory, '.installed.journal'), '[["cut short",{"dig')

  const killedAgain = await InstalledParts.open(directory)
  finish(killedAgain.begin('last'), 'done')
  await killedAgain.checkpoint()

  const next = await InstalledParts.open(directory)
  t.strictSame(
    ['changed', 'outer', 'cut short', 'last'].map((name) => next.earlier(name)),
    [
      { digest: 'new', paths: ['/new', '/old'] },
      { digest: 'done', paths: ['/outer'] },
      undefined,
      { digest: 'done', paths: [] },
    ],
  )
  t.same(readdirSync(directory), ['.installed.json'])
})

t.test('a folder that no part owns any more stays while one owns a file in it', async (t) => {
  const directory = writeFiles(scratch(t), { 'a/b/file': '', 'a-b/file': '' })
  const first = await InstalledParts.open(directory)
  finish(first.begin('folders'), 'done', join(directory, 'a'), join(directory, 'a-b'))
  await first.complete()

  const second = await InstalledParts.open(directory)
  finish(second.begin('file'), 'done', join(directory, 'a/b/file'))
  t.same(await second.complete(), ['folders'])
  t.same(readdirSync(directory).sort(), ['.installed.json', 'a'])
})
