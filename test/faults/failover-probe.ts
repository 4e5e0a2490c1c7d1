import assert from 'node:assert/strict'
import { setTimeout } from 'node:timers/promises'
import { takeBackup } from '#client/workflows/take-backup'
import { waitForService } from '#client/workflows/waiting'
import { member } from '#test/cluster'
import { eventually } from '#test/processes'
import { NEVER } from '#test/tree'

export const LEASE_MS = 4000
const TITLE = 'till'
const patience = { timeoutMs: 120_000 }

async function put(url, name, body) {
  const answer = await fetch(new URL(`/data/${name}`, url), { method: 'PUT', body, signal: AbortSignal.timeout(5000) })
  assert.equal(await answer.text(), 'Stored.\n')
}

/** A service that fails over by itself, with a client that writes to each of its members that will take it. */
export class Till {
  receipts = []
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

  async look() {
    const view = await this.master.service(TITLE)
    const [active, standby] = ['hello0', 'hello1'].map((title) => member(view, title))
    return { ...view, ...view.groups[0], active, standby, url: view.connection.url }
  }

  /** What its owner would do between two failovers: free the frozen partition, and back up. */
  async rearm() {
    const { master } = this
    const { instances } = await waitForService(master, TITLE, patience)
    for (const { guid, requested } of instances) if (!requested) await master.removeInstance(guid)
    await master.pauseFailover(TITLE, false)
    await eventually(async () => (await this.look()).instances.every((one) => one.requested && one.status === 'ok'))
    this.before = await this.look()
    await put(this.before.url, 'mark', `${++this.mark}`)
    await takeBackup(master, TITLE, patience)
    this.receipts = []
  }

  write(signal) {
    const { url, active, standby } = this.before
    const urlOf = ({ address }) => Object.assign(new URL(url), { hostname: address })
    return Promise.all([active, standby].map((instance) => this.writeTo(instance.guid, urlOf(instance), signal)))
  }

  async writeTo(guid, url, signal) {
    while (!signal.aborted) {
      const sentAt = performance.now()
      const note = () => this.receipts.push({ guid, sentAt, answeredAt: performance.now() })
      await put(url, 'sale', 'sold').then(note, () => undefined)
      await setTimeout(100)
    }
  }

  hasMoved() {
    return this.receipts.some(({ guid }) => guid === this.before.standby.guid)
  }

  /** An answer that was paused on its way proves nothing, so the old instance's writes count from their sending. */
  assertOneWriter() {
    const firstOfNew = this.receipts.find(({ guid }) => guid === this.before.standby.guid)
    const ofOld = this.receipts.filter(({ guid }) => guid === this.before.active.guid)
    const late = ofOld.filter(({ sentAt }) => sentAt > (firstOfNew?.answeredAt ?? Number.POSITIVE_INFINITY))
    assert.deepEqual(late, [], 'never two writers')
  }

  /** Throws until it serves again, with what its last backup held. */
  async assertServing() {
    const { url, underWay } = await this.look()
    assert.equal(underWay, null)
    assert.equal(await (await fetch(`${url}/data/mark`)).text(), `${this.mark}`)
  }
}
