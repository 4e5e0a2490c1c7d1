import { existsSync } from 'node:fs'
import t from 'tap'
import { DAY } from '#runtime/time'
import { scratch } from '#test/scratch'
import { SiteLogs } from './site-logs.ts'

t.test("a quiet site's logs stay for a week after it has left", async (t) => {
  const logs = new SiteLogs(scratch(t))
  logs.addError('quiet', 'no backend')
  await logs.write()
  async function isKeptOn(day, isServed) {
    await logs.prune(() => isServed, Date.now() + day * DAY)
    return existsSync(logs.pathOf('quiet', 'error.log'))
  }
  t.same([await isKeptOn(30, true), await isKeptOn(36, false), await isKeptOn(38, false)], [true, true, false])
})
