import { join } from 'node:path'
import t from 'tap'
import { isRoot } from '#test/processes'

const namespaces = ['--net', ...(isRoot ? [] : ['--map-root-user'])]
const file = join(import.meta.dirname, 'machines', 'joining.ts')
t.spawn('unshare', [...namespaces, process.execPath, ...process.execArgv, file], {}, 'in a network namespace')
