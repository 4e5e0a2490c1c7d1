import { join } from 'node:path'
import t from 'tap'
import { isRoot, spawnUnshared } from '#test/processes'

if (isRoot) spawnUnshared(t, ['--pid', '--fork', '--mount-proc'], join(import.meta.dirname, 'users.ts'))
else t.plan(0, 'Only under root has a partition a user of its own.')
