import { writeFileSync } from 'node:fs'
import { join } from 'node:path'
import fc from 'fast-check'
import t from 'tap'
import { output } from '#test/processes'
import { forAll } from '#test/properties'
import { scratch, writeFiles } from '#test/scratch'
import { PATH_ENCODING } from '../files/paths.ts'
import { readExclusions } from './exclusions.ts'
import { scanFolder } from './scan.ts'

const partition = scratch(t)
const data = join(partition, 'data')
const names = ['a/a/a', 'a/a/b.c', 'a/b', 'ab/a', 'b', 'b.c/1', '1', 'é', '*', '[', ']', '-', 'a\\b', '!']
writeFiles(data, Object.fromEntries(names.map((name) => [name, ''])))

const pieces = [...'ab1/*?[]-!\\é', '/', '*', '.c', '**', '/***', 'data/', '[a-c]', '[!a]', '[]a]', '[[:digit:]]']
const patterns = fc.array(fc.constantFrom(...pieces), { minLength: 1, maxLength: 4 }).map((parts) => parts.join(''))

t.test('a pattern leaves out what it does in rsync', async (t) => {
  async function check(isAbsolute, text) {
    const pattern = isAbsolute || text.startsWith('/') ? `${data}/${text}` : text
    writeFileSync(join(partition, 'list'), pattern)
    const isExcluded = await readExclusions([join(partition, 'list')], partition, data)
    const ours = [...scanFolder(data, { isExcluded }).entries.keys()].map((path) => path.slice(2)).filter(Boolean)
    const options = ['-rn8', '--out-format=%n', `--filter=H/ ${pattern}`, `${data}/`, `${partition}/`]
    const listed = (await output('rsync', options, { encoding: PATH_ENCODING })).split('\n')
    const theirs = listed.map((line) => line.replace(/\/$/, '')).filter((line) => line && line !== '.')
    return ours.sort().join('\n') === theirs.sort().join('\n')
  }
  await forAll(t, 'any pattern', [fc.boolean(), patterns], check, 60)
})
