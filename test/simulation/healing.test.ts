import assert from 'node:assert/strict'
import t from 'tap'
import { MINUTE } from '#runtime/time'
import { relocate } from '#services/master/healing/relocation'
import { moveOnRequest } from '#services/master/instances/moves'
import { requireComputerRow } from '#services/master/store/computers'
import { member } from '#test/cluster'
import { PlayedCluster } from '#test/played-cluster'
import { seeded } from '#test/virtual-time'

const HISTORIES = Number(process.env.HISTORIES ?? 4)
const STEPS = 25
const SERVICES = { shop: 'resilient', keys: 'direct', worker: 'stateless' }
const first = Number(process.env.SEED ?? 1) * HISTORIES

/** One seeded run of the master's moves and replacements, while computers go and come. */
class History {
  constructor(cluster, seed) {
    Object.assign(this, { cluster, random: seeded(seed) })
  }

  pick(choices) {
    return choices[Math.floor(this.random() * choices.length)]
  }

  services() {
    return Promise.all(Object.keys(SERVICES).map((title) => this.cluster.service(title)))
  }

  isOn({ computer }) {
    return this.cluster.computers.get(computer).isOn
  }

  toggle() {
    const [id, { isOn }] = this.pick([...this.cluster.computers])
    return isOn ? this.cluster.switchOff(id) : this.cluster.switchOn(id)
  }

  async takeOver() {
    const service = await this.cluster.service(this.pick(['shop', 'keys']))
    if (service.groups[0].isProtected && this.isOn(member(service, 'standby'))) await this.cluster.promote(service)
  }

  async moveRoot() {
    const { guid } = this.pick(await this.services())
    await this.cluster
      .write((change) => moveOnRequest(change, guid))
      .catch((error) => assert.equal(error.code, 'CANNOT_MOVE'))
  }

  async drainOne() {
    const { guid, computer } = this.pick(this.pick(await this.services()).instances)
    if (computer)
      await this.cluster.write(async (change) =>
        relocate(change, guid, await requireComputerRow(change.db, computer), 'drain'),
      )
  }

  backUp() {
    this.cluster.lastBackup += 1
  }

  async assertInvariants() {
    const { cluster } = this
    for (const service of await this.services()) {
      for (const instance of service.instances.filter((one) => one.computer && !this.isOn(one))) {
        assert.equal(instance.status, 'error', 'nothing on a silent computer is ok')
        assert.match(instance.message, new RegExp(`^${instance.computer} is silent\\. .`))
        assert.ok(!instance.requested || service.status === 'error')
      }
    }
    const { partitions, instances, departures, computers } = await cluster.read(async ({ db }) => {
      const tables = ['partitions', 'instances', 'departures', 'computers']
      return Object.fromEntries(
        await Promise.all(tables.map(async (name) => [name, await db.selectFrom(name).selectAll().execute()])),
      )
    })
    const places = (rows) =>
      rows
        .filter(({ computer }) => computer)
        .map((row) => `${row.guid} ${row.computer} ${row.partition}`)
        .sort()
    const busy = partitions.filter((row) => row.instance ?? row.stranger)
    const held = busy.map(({ instance, stranger, computer, id }) => ({
      guid: instance ?? stranger,
      computer,
      partition: id,
    }))
    assert.deepEqual(places(held), places([...instances, ...departures]), 'each copy has a partition of its own')
    assert.equal(
      computers.reduce((sum, { free }) => sum + free, 0),
      partitions.length - busy.length,
    )

    const live = instances.filter(({ state }) => state !== 'destroyed').map(({ guid }) => guid)
    const kept = new Set(live.flatMap((guid) => [...(cluster.archives.get(guid)?.ids ?? [])]))
    assert.deepEqual(
      [...(this.backups ?? [])].filter((id) => !kept.has(id)),
      [],
      'no backup is destroyed with its last PBS',
    )
    this.backups = kept
  }

  async run() {
    const { cluster } = this
    for (const [title, type] of Object.entries(SERVICES)) await cluster.request(title, { type })
    const steps = [
      this.toggle,
      this.toggle,
      this.toggle,
      this.takeOver,
      this.moveRoot,
      this.drainOne,
      this.backUp,
      this.backUp,
    ]
    for (let step = 0; step < STEPS; step++) {
      await this.pick(steps).call(this)
      if (this.random() < 0.8) await cluster.settle(this.random() ** 2 * 15 * MINUTE)
      await this.assertInvariants()
    }
    for (const id of cluster.computers.keys()) await cluster.switchOn(id)
    for (let step = 0; step < 4; step++) await cluster.settle(5 * MINUTE)
    await this.assertInvariants()
    for (const { title, status, instances, groups } of await this.services()) {
      assert.deepEqual(
        [title, status, groups.flatMap(({ warnings }) => warnings)],
        [title, 'ok', []],
        'it is whole again',
      )
      const members = instances.filter(({ parent, requested }) => parent && requested)
      assert.equal(new Set(members.map(({ computer }) => computer)).size, members.length, 'its members lie apart')
    }
  }
}

for (let seed = first; seed < first + HISTORIES; seed++) {
  t.test(`seed ${seed}: status stays true, no backup is lost, and every group ends whole`, async (t) => {
    await t.resolves(new History(await PlayedCluster.create(t, 3 + (seed % 2), 20), seed).run())
  })
}
