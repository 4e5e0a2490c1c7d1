import { join } from 'node:path'
import t from 'tap'
import { output } from '#test/processes'

const PROMISES = {
  backups: 'never two writers, under crashes, pauses, delays, drifting clocks, one-way cuts and restores',
  streaming: 'a group that streams also loses no acknowledged commit under those faults',
}

for (const [kind, promise] of Object.entries(PROMISES)) {
  t.test(promise, async (t) => {
    const printed = await output(process.execPath, ['--import=tsx', join(import.meta.dirname, 'search.ts'), kind])
    const { histories, real, broken } = JSON.parse(printed)
    t.equal(real.failingSeed, undefined, real.violation)
    t.ok(real.promotions > histories / 2, `${real.promotions} promotions`)
    for (const [name, { failingSeed }] of Object.entries(broken))
      t.type(failingSeed, 'number', `it finds a broken promise when ${name}`)
  })
}
