import { join } from 'node:path'
import t from 'tap'
import { spawnUnshared } from '#test/processes'

spawnUnshared(t, ['--pid', '--fork', '--mount-proc'], join(import.meta.dirname, 'reused-ids.ts'))
