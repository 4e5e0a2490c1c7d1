import t from 'tap'
import { testBackupsUnderWorkload } from '#test/workload'
import { scenarios } from './mariadb/scenarios.ts'
import { stateOf } from './mariadb/state.ts'

await testBackupsUnderWorkload(t, 'mariadb', { scenarios, stateOf })
