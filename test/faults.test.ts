import { join } from 'node:path'
import t from 'tap'
import { isRoot } from '#test/processes'

const namespaces = ['--net', '--mount', ...(isRoot ? [] : ['--map-root-user'])]
const file = join(import.meta.dirname, 'faults', 'slice.ts')
t.spawn('unshare', [...namespaces, process.execPath, ...process.execArgv, file], {}, 'in namespaces of its own')
