import { randomBytes } from 'node:crypto'
import { once } from 'node:events'
import { linkSync, mkdirSync, readdirSync, readFileSync, statSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { PassThrough, Readable } from 'node:stream'
import t from 'tap'
import { output } from '#test/processes'
import { scratch } from '#test/scratch'
import { packTar, unpackTar } from './tar.ts'

/** The file is larger than the pipes, so tar is in the middle of it when the first bytes come. */
async function packingHalfway(t) {
  const [folder, content, stream] = [scratch(t), randomBytes(8e6), new PassThrough()]
  writeFileSync(join(folder, 'dump'), content)
  const packing = packTar(folder, stream, new AbortController().signal).finally(() => stream.end())
  await once(stream, 'readable')
  return { folder, content, stream, packing }
}

t.test('a version is downloaded whole while a newer one links to its files', async (t) => {
  const { folder, content, stream, packing } = await packingHalfway(t)
  linkSync(join(folder, 'dump'), join(scratch(t), 'dump'))
  const restored = scratch(t)
  await Promise.all([packing, unpackTar(stream, restored)])
  t.ok(readFileSync(join(restored, 'dump')).equals(content))
})

t.test('any other failure of tar is one', async (t) => {
  const bin = scratch(t)
  writeFileSync(join(bin, 'tar'), '#!/bin/sh\necho "dump: Input/output error" >&2\nexit 2\n', { mode: 0o755 })
  t.intercept(process, 'env', { value: { ...process.env, PATH: `${bin}:${process.env.PATH}` } })
  await t.rejects(packTar(bin, new PassThrough(), new AbortController().signal), /status 2: dump: Input\/output error/)
})

t.test('whatever its sender packs, nothing unsafe is left and nothing outside is touched', async (t) => {
  const cases = [
    ['touch f; chmod 4755 f; tar -c .', /"f", a special file or one with a set-id bit/],
    ['mkdir d; chmod 2755 d; tar -c .', /"d", a special file or one with a set-id bit/],
    ['mkfifo p; tar -c .', /"p", a special file/],
    ['tar -c -C / dev/null', /"dev.null", a special file|Cannot mknod/],
    ['echo new >f; tar -cP --transform "s,f,../../outside/file," f', /Removing leading|contains '..'/],
    ['echo new >f; tar -cP --transform "s,f,$0/file," f', /Removing leading/],
    ['touch f; ln f g; tar -cP --transform "s,^f,../../outside/file,RS" f g', /Removing leading/],
    ['ln -s "$0" l; echo new >f; tar -c --transform "s,^f,l/file," l f', /Not a directory/],
    ['ln -s "$0" l; touch f; ln f g; tar -c --transform "s,^f,l/file,RS" l f g', /Not a directory/],
  ]
  for (const [script, message] of cases) {
    const home = scratch(t)
    const [cwd, outside, into] = ['sender', 'outside', 'into'].map((name) => join(home, name))
    for (const folder of [cwd, outside, into]) mkdirSync(folder)
    writeFileSync(join(outside, 'file'), 'old')
    const before = statSync(join(outside, 'file'))
    const tar = await output('sh', ['-ec', script, outside], { cwd, encoding: 'buffer' })
    await t.rejects(unpackTar(Readable.from([tar]), into), message, script)
    t.same([readdirSync(home), readdirSync(into)], [['into', 'outside', 'sender'], []])
    t.same(statSync(join(outside, 'file')), before)
  }
})
