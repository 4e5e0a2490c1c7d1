import assert from 'node:assert/strict'
import { setTimeout } from 'node:timers/promises'
import { takeBackup } from '#client/workflows/take-backup'
import { eventually } from '#test/processes'
import { RowWriter, selectWithDriver } from '#test/row-writer'
import { NEVER } from '#test/tree'
import { scoped } from '../../bench/measure.ts'
import { LOSSES, OUTAGES } from './machine-faults.ts'
import { NetworkedCluster } from './networked-cluster.ts'

const ROUNDS = Number(process.argv[2] ?? 50)
const LEASE_MS = 4000

class FailoverRun {
  constructor(cluster) {
    Object.assign(this, { cluster, master: cluster.master })
  }

  async inspect() {
    const view = await this.master.service('db')
    const [active, standby] = ['postgres0', 'postgres1'].map((name) =>
      view.instances.find(({ title }) => title === name),
    )
    return { ...view, ...view.groups[0], active, standby, url: view.connection.url }
  }

  settled() {
    return eventually(async () => {
      const view = await this.inspect()
      return view.status === 'ok' && !view.underWay && view
    }, 120_000)
  }

  /** Waits for a healthy group on two computers, with a recent backup and room for the next standby. */
  async prepare() {
    const { master } = this
    await master.pauseFailover('db', false)
    let view = await this.settled()
    if (view.active.computer === view.standby.computer) await master.replaceInstance(view.standby.guid)
    view = await this.settled()
    for (const { guid, requested } of view.instances) if (!requested) await master.removeInstance(guid)
    await takeBackup(master, 'db', { timeoutMs: 120_000 })
    return this.settled()
  }

  async round(name, writer) {
    const start = Date.now()
    const before = await this.prepare()
    const machine = this.cluster.machines.find(({ id }) => id === before.active.computer)
    const undoSteps = await (LOSSES[name] ?? OUTAGES[name])({ cluster: this.cluster, machine })
    if (name in LOSSES) await eventually(() => writer.turnsSince(start).length > 1, 60_000)
    // The wait is long enough for an unfenced old instance, or a wrong election, to show.
    await setTimeout(name in LOSSES ? 1000 : 2.5 * LEASE_MS)
    for (const undo of undoSteps.reverse()) await undo()
    const after = await this.settled()

    const turns = [...new Set([before.active.address, after.active.address])]
    assert.equal(after.epoch, before.epoch + (name in LOSSES ? 1 : 0), 'promotions')
    assert.deepEqual(writer.turnsSince(start), turns, 'who acknowledged writes, in turn')
    const backedUpAt = name in LOSSES ? Date.parse(/, of (\S+)\. /.exec(after.decisions.at(-1).text)[1]) : Date.now()
    const promotedAt = Date.parse(after.decisions.at(-1).at)
    assert.deepEqual(await writer.missing(after.url, 0, backedUpAt), [], 'writes from before the backup')
    const lost = await writer.missing(after.url, backedUpAt, promotedAt)
    writer.acknowledged = writer.acknowledged.filter(({ number }) => !lost.includes(number))
    return lost.length
  }
}

await scoped(async (t) => {
  const run = new FailoverRun(await NetworkedCluster.start(t))
  const parameters = {
    replication: 'dump',
    failover: 'automatic',
    'failover-lease': `${LEASE_MS / 1000}`,
    'resiliency-backup-periodicity': NEVER,
  }
  await run.master.requestService('db', { release: 'builtin:postgres', type: 'resilient', parameters })
  const { url } = await run.settled()
  await selectWithDriver(url, 'CREATE TABLE written (number int)')
  const writer = new RowWriter(
    t,
    url,
    run.cluster.machines.slice(1).flatMap(({ addresses }) => addresses),
  )
  const names = [...Object.keys(LOSSES), ...Object.keys(OUTAGES)]
  for (let round = 0; round < ROUNDS; round++) {
    const name = names[round % names.length]
    const lost = await run.round(name, writer)
    console.log(`${round + 1}. ${name}: one writer at a time; ${lost} writes lost, all after the promoted backup`)
  }
  console.log(`${ROUNDS} rounds passed, with ${writer.acknowledged.length} acknowledged writes kept.`)
})
