import { join } from 'node:path'
import t from 'tap'

// "TEST_STORAGE=postgres npx tap FILE" does this for any test of the master, the CA or KeDiFa.
const FILES = [
  'master/life-cycle',
  'master/growth',
  'master/identity',
  'master/placement',
  'master/sessions',
  'master/healing',
  'master/jobs',
  'master/bad-input',
  'keys/ca',
  'keys/kedifa',
]
const env = { ...process.env, TEST_STORAGE: 'postgres' }

for (const name of FILES) {
  t.spawn(process.execPath, [...process.execArgv, join(import.meta.dirname, `${name}.test.ts`)], { env }, name)
}
