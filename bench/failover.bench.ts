import { setTimeout } from 'node:timers/promises'
import { eventually, processesIn } from '#test/processes'
import { ResilientService } from '#test/resilient-service'
import { RowWriter, selectWithDriver } from '#test/row-writer'
import { median, report, scoped } from './measure.ts'
import { atMost } from './targets.ts'

const ROUNDS = 3
const seconds = (ms) => `${(ms / 1000).toFixed(1)} s`

await scoped(async (t) => {
  const request = await ResilientService.start(t)
  const db = await request('db', { replication: 'dump', failover: 'automatic' }, 'builtin:postgres')
  await selectWithDriver(db.url, 'CREATE TABLE written (number int)')

  /** Returns the time between the last write that the old instance acknowledged and the first that the new one did. */
  function pauseOf(move) {
    return scoped(async (t) => {
      await eventually(async () => (await db.look()).view.status === 'ok')
      if (db.active.computer === db.standby.computer) throw new Error('The standby shares the computer.')
      await db.backUp()
      const writer = new RowWriter(t, db.url, [db.active.address, db.standby.address])
      await eventually(() => writer.acknowledged.length > 0)
      const undo = await move()
      await eventually(() => writer.turnsSince(0).length > 1)
      const first = writer.acknowledged.findIndex(({ address }) => address === db.standby.address)
      await undo?.()
      for (const { guid, requested } of (await db.look()).view.instances)
        if (!requested) await db.cluster.json('instance', 'remove', guid, '--yes', '--wait')
      return writer.acknowledged[first].at - writer.acknowledged[first - 1].at
    })
  }

  const cases = [
    ["Writable again after a computer's death", { floor: 18, aim: 15 }, () => db.switchOff(db.active.computer)],
    [
      'The pause of a switchover',
      { floor: 10, aim: 5 },
      () => db.cluster.json('switchover', 'db').then(() => undefined),
    ],
  ]
  for (const [name, limits, move] of cases) {
    const times = []
    for (let round = 0; round < ROUNDS; round++) times.push(await pauseOf(move))
    const slowest = Math.max(...times)
    report(name, `median ${seconds(median(times))}, slowest ${seconds(slowest)}`, atMost(slowest / 1000, limits, ' s'))
  }

  await eventually(async () => (await db.look()).view.status === 'ok')
  await db.run('failover resume')
  await db.backUp()
  const { active, url, group } = db
  const writer = new RowWriter(t, url, [active.address])
  await eventually(() => writer.acknowledged.length > 0)
  const thaw = await db.pauseProcesses(processesIn(`${db.cluster.directory}/nodes/${active.computer}`))
  await db.promotedAfter(group.epoch)
  const thawedAt = Date.now()
  await thaw()
  while (processesIn(active.directory).length > 0) await setTimeout(1)
  const late = writer.acknowledged.filter(({ at }) => at >= thawedAt).length
  report(
    'A frozen computer thaws',
    `its services end within ${Date.now() - thawedAt} ms, and acknowledge ${late} more writes`,
  )
})
