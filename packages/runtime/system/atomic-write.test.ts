import { readdirSync, utimesSync } from 'node:fs'
import { join } from 'node:path'
import t from 'tap'
import { scratch, writeFiles } from '#test/scratch'
import { writeAtomically } from './atomic-write.ts'

t.test('a write removes what a killed writer has left, and nothing else', async (t) => {
  const left = '.key.partial-0123abcd'
  const live = '.key.partial-4567abcd'
  const foreign = '.key.0123abcd'
  const folder = writeFiles(scratch(t), { [left]: '', [live]: '', [foreign]: '' })
  for (const name of [left, foreign]) utimesSync(join(folder, name), 0, 0)
  await writeAtomically(join(folder, 'key'), 'new')
  t.same(readdirSync(folder).sort(), [foreign, live, 'key'])
})
