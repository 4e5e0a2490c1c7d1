import assert from 'node:assert/strict'
import { availableParallelism } from 'node:os'
import { MINUTE } from '#runtime/time'
import { useOwnNetwork } from '#test/network'
import { eventually, launch, output } from '#test/processes'
import { ResilientService } from '#test/resilient-service'
import { RowWriter, selectWithDriver } from '#test/row-writer'
import { report, scoped } from '../../bench/measure.ts'

const MINUTES = Number(process.argv[2] ?? 30)

await scoped(async (t) => {
  await useOwnNetwork(t)
  const request = await ResilientService.start(t)
  const db = await request('db', { replication: 'sync' }, 'builtin:postgres')
  await eventually(async () => (await db.look()).group.replication.quorum.length === 2)
  await output('pgbench', ['--initialize', '--quiet', '--scale=5', db.url])
  await selectWithDriver(db.url, 'CREATE TABLE written (number int)')
  const before = (await db.look()).group

  for (let count = 0; count < 2 * availableParallelism(); count++) {
    const busy = launch('sh', ['-c', 'while :; do :; done'], { stdio: 'ignore' })
    t.teardown(() => busy.kill())
  }
  const writer = new RowWriter(t, db.url, [db.active.address])
  // pgbench fails if one of its connections breaks, as it would if the lease ended.
  await output('pgbench', ['--no-vacuum', '--client=8', `--time=${(MINUTES * MINUTE) / 1000}`, db.url])

  const { epoch, decisions } = (await db.look()).group
  assert.deepEqual({ epoch, decisions }, { epoch: before.epoch, decisions: before.decisions })
  const times = writer.acknowledged.map(({ at }) => at)
  const stall = times.reduce((longest, at, index) => Math.max(longest, at - (times[index - 1] ?? at)), 0)
  report(`${MINUTES} minutes with all cores busy`, `no failover; the longest wait for a commit was ${stall} ms`)
})
