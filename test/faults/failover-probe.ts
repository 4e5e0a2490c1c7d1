import assert from 'node:assert/strict'
import { setTimeout } from 'node:timers/promises'
import { takeBackup } from '#client/workflows/take-backup'
import { waitForService } from '#client/workflows/waiting'
import { member } from '#test/cluster'
import { eventually } from '#test/processes'
import { NEVER } from '#test/tree'

export const LEASE_MS = 4000
const TITLE = 'probe'
const waitOptions = { timeoutMs: 120_000 }

async function put(url, name, body) {
  const answer = await fetch(new URL(`/data/${name}`, url), { method: 'PUT', body, signal: AbortSignal.timeout(5000) })
  assert.equal(await answer.text(), 'Stored.\n')
}

/**
 * A service with automatic failover, and a client that tries to write to both members, so that two writers would show.
 */
export class FailoverProbe {
  acknowledgements = []
  mark = 0

  constructor(master) {
    this.master = master
  }

  async prepare() {
    const lease = { failover: 'automatic', 'failover-lease': `${LEASE_MS / 1000}` }
    const parameters = { ...lease, 'resiliency-backup-periodicity': NEVER }
    await this.master.requestService(TITLE, { release: 'builtin:hello', type: 'resilient', parameters })
    await this.rearm()
  }

  async inspect() {
    const view = await this.master.service(TITLE)
    const [active, standby] = ['hello0', 'hello1'].map((title) => member(view, title))
    return { ...view, ...view.groups[0], active, standby, url: view.connection.url }
  }

  /** Does what an owner would do between two failovers: frees the frozen partition, and takes a backup. */
  async rearm() {
    const { master } = this
    const { instances } = await waitForService(master, TITLE, waitOptions)
    for (const { guid, requested } of instances) if (!requested) await master.removeInstance(guid)
    await master.pauseFailover(TITLE, false)
    await eventually(async () => (await this.inspect()).instances.every((one) => one.requested && one.status === 'ok'))
    this.before = await this.inspect()
    await put(this.before.url, 'mark', `${++this.mark}`)
    await takeBackup(master, TITLE, waitOptions)
    this.acknowledgements = []
  }

  write(signal) {
    const { url, active, standby } = this.before
    const urlOf = ({ address }) => Object.assign(new URL(url), { hostname: address })
    return Promise.all([active, standby].map((instance) => this.writeTo(instance.guid, urlOf(instance), signal)))
  }

  async writeTo(guid, url, signal) {
    while (!signal.aborted) {
      const sentAt = performance.now()
      const note = () => this.acknowledgements.push({ guid, sentAt, answeredAt: performance.now() })
      await put(url, 'sale', 'sold').then(note, () => undefined)
      await setTimeout(100)
    }
  }

  hasMoved() {
    return this.acknowledgements.some(({ guid }) => guid === this.before.standby.guid)
  }

  /** The old instance's writes count from the time they were sent, since a reply may have been delayed by a pause. */
  assertOneWriter() {
    const firstOfNew = this.acknowledgements.find(({ guid }) => guid === this.before.standby.guid)
    const ofOld = this.acknowledgements.filter(({ guid }) => guid === this.before.active.guid)
    const late = ofOld.filter(({ sentAt }) => sentAt > (firstOfNew?.answeredAt ?? Number.POSITIVE_INFINITY))
    assert.deepEqual(late, [], 'never two writers')
  }

  /** Throws until the service answers again, with the data of its last backup. */
  async assertServing() {
    const { url, underWay } = await this.inspect()
    assert.equal(underWay, null)
    assert.equal(await (await fetch(`${url}/data/mark`)).text(), `${this.mark}`)
  }
}
