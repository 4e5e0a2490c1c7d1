import { readFileSync } from 'node:fs'
import { join } from 'node:path'
import t from 'tap'
import { member, TestCluster } from '#test/cluster'
import { curl, eventually, signal } from '#test/processes'

t.test('the backups of a replaced PBS can be had before its successor holds them', async (t) => {
  const cluster = await TestCluster.withoutDemo(t)
  const shop = await cluster.json('request', 'shop', 'builtin:hello', '--type', 'resilient', '--wait')
  await curl('--fail', '-X', 'PUT', '-d', 'kept', `${shop.connection.url}/data/note`)
  const { id } = await cluster.json('backup', 'run', 'shop')

  // The successor can go only to the standby's computer, whose paused agent does not deploy it.
  const agent = cluster.facts.pids[member(shop, 'hello1').computer]
  signal('STOP', [agent])
  const drain = cluster.run('computer', 'drain', member(shop, 'PBS (hello / 1)').computer)
  try {
    await eventually(async () => {
      const { instances } = await cluster.json('info', 'shop')
      return instances.some(({ title }) => title.startsWith('replaced'))
    })
    t.has((await cluster.json('backup', 'list', 'shop')).at(-1), { id })
    const folder = join(cluster.home, 'restored')
    await cluster.json('backup', 'restore', 'shop', `${id}`, '--to', folder)
    t.equal(readFileSync(join(folder, 'note'), 'utf8'), 'kept')
  } finally {
    signal('CONT', [agent])
  }
  t.has(await drain, { status: 0 })
})
