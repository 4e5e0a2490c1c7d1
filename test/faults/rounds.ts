import assert from 'node:assert/strict'
import { setTimeout } from 'node:timers/promises'
import { Clocks } from '#test/clocks'
import { TestCluster } from '#test/cluster'
import { TestFrontend } from '#test/frontend'
import { useOwnNetwork } from '#test/network'
import { eventually } from '#test/processes'
import { seeded } from '#test/virtual-time'
import { elapsedMs } from '../../bench/measure.ts'
import { Mishaps, mountDisks } from './injector.ts'
import { assertPromises } from './invariants.ts'
import { Load, RIVAL } from './load.ts'

export const FAULTS_PER_ROUND = 4
const HEALING_MS = 150_000
const random = seeded(Number(process.env.SEED ?? 1))

export async function assertHealthy(load) {
  const { findings } = await load.master.overview()
  // A failover may leave a group's members on one computer, and only its owner moves them apart.
  const isOfPlacement = ({ summary }) => summary.includes('on the same computer as its active instance')
  assert.deepEqual(
    findings.filter((finding) => finding.service?.owner !== RIVAL && !isOfPlacement(finding)),
    [],
  )
  const isSettled = ({ owner, status }) => status === (owner === RIVAL ? 'error' : 'ok')
  const unsettled = (await load.master.instances()).filter((instance) => !isSettled(instance))
  assert.deepEqual(
    unsettled.map(({ title, message }) => `${title}: ${message}`),
    [],
  )
  await load.assertApplied()
  return true
}

/** The faults of a round overlap. Returns how long the cluster then took to heal. */
export async function round(load, inflict, { isUnnoticed = false } = {}) {
  const stopLoad = load.start()
  const mends = []
  try {
    for (let count = 0; count < FAULTS_PER_ROUND; count++) {
      await setTimeout(random() * 1000)
      const { name, mend } = await inflict()
      console.log(`# ${name}`)
      mends.push(mend)
    }
    await setTimeout(random() * 2000)
  } finally {
    await Promise.all(mends.map((mend) => mend?.()))
  }
  const healingMs = await elapsedMs(async () => {
    const late = setTimeout(HEALING_MS, undefined, { ref: false }).then(() => assert.fail('A call never ended.'))
    const failedVisits = await Promise.race([stopLoad(), late])
    if (isUnnoticed) assert.deepEqual(failedVisits, [], 'the data plane outlives the control plane')
    // The load stands in for the schedule, whose next export is what ends the failure of the last one.
    await eventually(() => load.backups.once().then(() => true), HEALING_MS)
    await eventually(() => assertHealthy(load), HEALING_MS)
  })
  await assertPromises(load)
  await load.till.rearm()
  return healingMs
}

/** Starts a cluster with a site, a service and two resilient ones. It needs a network and mounts of its own. */
export async function setStage(t) {
  await useOwnNetwork(t)
  const cluster = await TestCluster.create(t)
  const clocks = await Clocks.install(t, cluster)
  await mountDisks(t, cluster)
  t.teardown(() => cluster.stop())
  const load = await new Load(await TestFrontend.start(t, { cluster, nodes: 3 })).prepare()
  await eventually(() => assertHealthy(load))
  return { cluster, load, mishaps: new Mishaps(cluster, clocks, random, load.till) }
}
