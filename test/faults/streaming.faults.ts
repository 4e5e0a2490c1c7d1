import assert from 'node:assert/strict'
import { setTimeout } from 'node:timers/promises'
import { member } from '#test/cluster'
import { eventually, processesIn } from '#test/processes'
import { RowWriter, selectWithDriver } from '#test/row-writer'
import { NEVER } from '#test/tree'
import { seeded } from '#test/virtual-time'
import { scoped } from '../../bench/measure.ts'
import { LOSSES, OUTAGES, pause } from './machine-faults.ts'
import { NetworkedCluster } from './networked-cluster.ts'

const ROUNDS = Number(process.argv[2] ?? 100)
const ENGINE = process.argv[3] ?? 'postgres'
/** MariaDB's PBS acknowledges no commit, so it is in no quorum. */
const QUORUM_SIZE = ENGINE === 'postgres' ? 2 : 1
const LEASE_MS = 5000
const LONGEST_STALL_MS = 8000
const random = seeded(Number(process.env.SEED ?? 1))
const WAYS = {
  ...LOSSES,
  frozen: async ({ machine }) => [await pause(processesIn(machine.folder))],
}

class StreamingRun {
  constructor(cluster) {
    Object.assign(this, { cluster, master: cluster.master })
  }

  async inspect() {
    const view = await this.master.service('db')
    const [active, standby, pbs] = [`${ENGINE}0`, `${ENGINE}1`, `PBS (${ENGINE} / 1)`].map((title) =>
      member(view, title),
    )
    return { ...view, ...view.groups[0], active, standby, pbs, url: view.connection.url }
  }

  until(condition) {
    return eventually(async () => {
      const view = await this.inspect()
      return condition(view) && view
    }, 120_000)
  }

  whole() {
    return this.until(
      ({ status, underWay, replication }) => status === 'ok' && !underWay && replication.quorum.length === QUORUM_SIZE,
    )
  }

  /** Hits the computer of a member, and returns a function that undoes that. */
  async hit({ computer }, fault) {
    const { cluster } = this
    const steps = await fault({ cluster, machine: cluster.machines.find(({ id }) => id === computer) })
    return async () => {
      for (const undo of steps.reverse()) await undo()
    }
  }

  writesAt({ address }, since = Date.now()) {
    return eventually(
      () => this.writer.acknowledged.some((write) => write.address === address && write.sentAt > since),
      120_000,
    )
  }

  async loseActive({ active, standby }, fault) {
    const undo = await this.hit(active, fault)
    await this.writesAt(standby)
    // The wait is long enough for an unfenced old instance to show.
    await setTimeout(1000)
    await undo()
  }

  /** The old instance's computer is killed again at some point of its way back. */
  async interruptRejoin(before) {
    await this.loseActive(before, WAYS['cut off'])
    await this.until(({ standby }) => standby.status !== 'error')
    await setTimeout(random() * 4000)
    await (await this.hit(before.active, WAYS.killed))()
  }

  /** The new active instance is lost as soon as the old one is in its quorum. */
  async loseTwice(before) {
    await this.loseActive(before, WAYS.killed)
    await this.loseActive(
      await this.until(({ replication }) => replication.quorum.includes(before.active.guid)),
      WAYS.killed,
    )
  }

  /** The standby comes back only after the active instance is lost, and so needs the PBS's log. */
  async loseBoth(before) {
    const bringStandbyBack = await this.hit(before.standby, WAYS.killed)
    await this.until(({ replication }) => replication.quorum.length === 1)
    await selectWithDriver(before.url, 'CREATE TABLE bulk AS SELECT generate_series(1, 300000) AS number')
    const undo = await this.hit(before.active, WAYS.killed)
    await bringStandbyBack()
    await this.writesAt(before.standby)
    await undo()
    const { url } = await this.until(({ active }) => active.guid === before.standby.guid)
    assert.deepEqual(await selectWithDriver(url, 'SELECT count(*) FROM bulk'), ['300000'])
    await selectWithDriver(url, 'DROP TABLE bulk')
  }

  /** Only the standby comes back, and may have commits in its relay log alone. */
  async loseTogether({ active, standby }) {
    const [undo, bringStandbyBack] = await Promise.all([active, standby].map((one) => this.hit(one, WAYS.killed)))
    await bringStandbyBack()
    await this.writesAt(standby)
    await undo()
  }

  async switchOver() {
    const { epoch } = await this.inspect()
    await this.master.startSwitchover({ title: 'db' })
    await this.until((view) => view.epoch > epoch)
  }

  async outlast(instance, fault, { active }) {
    const start = Date.now()
    const undo = await this.hit(instance, fault)
    await setTimeout(2 * LEASE_MS)
    await this.writesAt(active)
    const times = [start, ...this.writer.acknowledged.flatMap(({ at }) => (at > start ? at : []))]
    const stall = Math.max(...times.slice(1).map((at, index) => at - times[index]))
    assert.ok(stall < LONGEST_STALL_MS, `writes stopped for ${stall} ms`)
    await undo()
  }

  /** Returns each kind of round, with the number of promotions that it must lead to. */
  kinds() {
    const each = (faults, name, promotions, play) =>
      Object.entries(faults).map(([way, fault]) => [`${name}: ${way}`, promotions, (before) => play(before, fault)])
    const whole = { killed: WAYS.killed, 'cut off': WAYS['cut off'], frozen: WAYS.frozen }
    return [
      ['a rejoin is interrupted', 1, (before) => this.interruptRejoin(before)],
      ['two in a row', 2, (before) => this.loseTwice(before)],
      QUORUM_SIZE > 1
        ? ['the standby, and then the active instance', 1, (before) => this.loseBoth(before)]
        : ['the active instance and the standby at once', 1, (before) => this.loseTogether(before)],
      ['a switchover', 1, () => this.switchOver()],
      ...each(WAYS, 'the active instance', 1, (before, fault) => this.loseActive(before, fault)),
      ...each(whole, 'the standby', 0, (before, fault) => this.outlast(before.standby, fault, before)),
      ...each(whole, 'the PBS', 0, (before, fault) => this.outlast(before.pbs, fault, before)),
      ...each(OUTAGES, 'an outage', 0, (before, fault) => this.outlast(before.active, fault, before)),
    ]
  }

  async round(promotions, play) {
    // This also resets the count of elections.
    await this.master.pauseFailover('db', false)
    const before = await this.whole()
    const start = Date.now()
    await this.writesAt(before.active)
    await play(before)
    const after = await this.whole()
    await this.writesAt(after.active)
    assert.equal(after.epoch, before.epoch + promotions, 'promotions')
    const turns = [before.active, before.standby, before.active].slice(0, promotions + 1).map(({ address }) => address)
    assert.deepEqual(this.writer.turnsSince(start, 'sentAt'), turns, 'who acknowledged writes, in turn')
    assert.deepEqual(await this.writer.missing(after.url, 0, Date.now()), [], 'acknowledged rows that are missing')
    assert.deepEqual(after.warnings, [])
  }
}

await scoped(async (t) => {
  const run = new StreamingRun(await NetworkedCluster.start(t))
  const parameters = { 'resiliency-backup-periodicity': NEVER }
  await run.master.requestService('db', { release: `builtin:${ENGINE}`, type: 'resilient', parameters })
  const { url, active, standby } = await run.whole()
  await selectWithDriver(url, 'CREATE TABLE written (number int)')
  run.writer = new RowWriter(t, url, [active.address, standby.address])
  const kinds = run.kinds()
  for (let round = 0; round < ROUNDS; round++) {
    const [name, promotions, play] = kinds[round % kinds.length]
    await run.round(promotions, play).catch(async (error) => {
      console.error(JSON.stringify(await run.inspect(), undefined, 2))
      throw error
    })
    console.log(`${round + 1}. ${name}: one writer at a time, and no row lost`)
  }
  console.log(`${ROUNDS} rounds passed, with ${run.writer.acknowledged.length} acknowledged rows kept.`)
})
