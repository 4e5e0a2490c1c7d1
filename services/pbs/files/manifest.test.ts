import { mkdirSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import fc from 'fast-check'
import t from 'tap'
import { run } from '#test/processes'
import { forAll } from '#test/properties'
import { scratch } from '#test/scratch'
import { buildManifest } from './manifest.ts'
import { pathIn } from './paths.ts'

const byte = fc.oneof(
  fc.constantFrom(...'\\\n\r #*-'),
  fc.integer({ min: 48, max: 255 }).map((code) => String.fromCharCode(code)),
)
const names = fc.uniqueArray(fc.string({ unit: byte, minLength: 1 }), { minLength: 1 })

t.test('sha256sum reads it, whatever the names are', async (t) => {
  const home = scratch(t)
  let count = 0
  async function check(given) {
    const cwd = join(home, `${count++}`)
    mkdirSync(cwd)
    for (const name of given) writeFileSync(pathIn(cwd, name), name)
    const { content: input, files } = await buildManifest(cwd)
    const { status, stdout } = await run('sha256sum', ['--check', '--strict'], { cwd, input })
    return status === 0 && files === given.length && stdout.match(/: OK$/gm).length === files
  }
  await forAll(t, 'any names', [names], check, 40)
})
