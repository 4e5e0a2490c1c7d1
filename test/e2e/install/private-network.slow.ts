import { join } from 'node:path'
import t from 'tap'
import { isRoot, spawnUnshared } from '#test/processes'

if (!isRoot) throw new Error('Run this as root: a private network gives each partition a user of its own.')
spawnUnshared(t, ['--net'], join(import.meta.dirname, 'private-network.ts'))
