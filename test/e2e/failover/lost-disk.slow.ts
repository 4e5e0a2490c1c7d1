import { join } from 'node:path'
import t from 'tap'
import { removeTree } from '#runtime/system/remove-tree'
import { eventually } from '#test/processes'
import { ResilientService } from '#test/resilient-service'

const request = await ResilientService.start(t)

t.test('an active instance that comes back empty takes no write, and its standby is elected', async (t) => {
  const shop = await request('shop', { failover: 'automatic', 'failover-lease': '5' })
  await shop.put('file', 'kept')
  await shop.backUp()
  // Otherwise the standby would be elected while the computer is down.
  await shop.run('failover pause')
  await eventually(async () => (await shop.look()).view.status === 'ok')
  const { computer } = shop.active
  const boot = await shop.switchOff(computer)
  for (const name of ['node.sqlite', 'node.sqlite-wal', 'node.sqlite-shm', 'partitions', 'credentials', 'software'])
    await removeTree(join(shop.cluster.directory, 'nodes', computer, name))
  await boot()

  await eventually(async () => /data is missing/.test((await shop.look()).active.message))
  const isDeployed = async () =>
    (await shop.cluster.run('logs', 'shop', '--instance', 'hello0')).stdout.includes('profile')
  await eventually(isDeployed)
  t.equal(shop.active.status, 'error')
  t.notOk(await shop.put('file', 'written to an empty service'))

  await shop.run('failover resume')
  await shop.promotedAfter(1)
  await eventually(async () => (await shop.look()).url.includes(shop.active.address))
  t.equal(await shop.get('file'), 'kept')
})
