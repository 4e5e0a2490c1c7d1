import { randomBytes } from 'node:crypto'
import { once } from 'node:events'
import { linkSync, readFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { PassThrough } from 'node:stream'
import t from 'tap'
import { scratch } from '#test/scratch'
import { pack, unpack } from './tar.ts'

/** The file is larger than the pipes, so tar is in the middle of it when the first bytes come. */
async function packingHalfway(t) {
  const [folder, content, stream] = [scratch(t), randomBytes(8e6), new PassThrough()]
  writeFileSync(join(folder, 'dump'), content)
  const packing = pack(folder, stream, new AbortController().signal).finally(() => stream.end())
  await once(stream, 'readable')
  return { folder, content, stream, packing }
}

t.test('a version is downloaded whole while a newer one links to its files', async (t) => {
  const { folder, content, stream, packing } = await packingHalfway(t)
  linkSync(join(folder, 'dump'), join(scratch(t), 'dump'))
  const restored = scratch(t)
  await Promise.all([packing, unpack(stream, restored)])
  t.ok(readFileSync(join(restored, 'dump')).equals(content))
})

t.test('any other failure of tar is one', async (t) => {
  const bin = scratch(t)
  writeFileSync(join(bin, 'tar'), '#!/bin/sh\necho "dump: Input/output error" >&2\nexit 2\n', { mode: 0o755 })
  t.intercept(process, 'env', { value: { ...process.env, PATH: `${bin}:${process.env.PATH}` } })
  await t.rejects(pack(bin, new PassThrough(), new AbortController().signal), /status 2: dump: Input\/output error/)
})
