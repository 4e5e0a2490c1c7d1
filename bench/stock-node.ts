import { TestMaster } from '#test/master'
import { StockNode } from '#test/stock-node'
import { elapsedMs, median } from './measure.ts'

/** Returns the median time of one `slapos node instance` that has one instance to deploy. */
export async function stockPassMs(t, rounds) {
  const master = await TestMaster.create(t)
  const node = new StockNode(t, master)
  await node.register('etc')
  await node.format()
  await master.admin.post('computers/COMP-1/releases', { release: node.release })
  await node.pass('software')
  const times = []
  for (let round = 0; round < rounds; round++) {
    await master.admin.request('web', node.release, { parameters: { name: `round ${round}` } })
    times.push(await elapsedMs(() => node.pass('instance')))
  }
  return median(times)
}
