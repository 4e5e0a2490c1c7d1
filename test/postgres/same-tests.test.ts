import { join } from 'node:path'
import t from 'tap'
import { RUNS_SLOW_TESTS } from '#test/slow'

const SLOW_FILES = [
  'master/identity',
  'master/placement',
  'master/sessions',
  'master/bad-input',
  'keys/ca',
  'keys/kedifa',
]
// "TEST_STORAGE=postgres npx tap FILE" does this for any test of the master, the CA or KeDiFa.
const FILES = ['master/life-cycle', ...(RUNS_SLOW_TESTS ? SLOW_FILES : [])]
const env = { ...process.env, TEST_STORAGE: 'postgres' }

for (const name of FILES) {
  t.spawn(process.execPath, [...process.execArgv, join(import.meta.dirname, '..', `${name}.test.ts`)], { env }, name)
}
