import { join } from 'node:path'
import t from 'tap'
import { output } from '#test/processes'

const printed = await output(process.execPath, ['--import=tsx', join(import.meta.dirname, 'search.ts')])
const { histories, real, withoutFence } = JSON.parse(printed)

t.test('never two writers, under crashes, pauses, delays, drifting clocks, one-way cuts and restores', async (t) => {
  t.equal(real.failingSeed, undefined)
  t.ok(real.promotions > histories / 2, `${real.promotions} promotions`)
})

for (const [name, { failingSeed }] of Object.entries(withoutFence)) {
  t.test(`it finds two writers when ${name}`, async (t) => t.type(failingSeed, 'number'))
}
