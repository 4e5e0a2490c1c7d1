import { join } from 'node:path'
import t from 'tap'
import { spawnUnshared } from '#test/processes'

spawnUnshared(t, ['--net', '--mount'], join(import.meta.dirname, 'slice.ts'))
