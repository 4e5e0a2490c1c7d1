import assert from 'node:assert/strict'
import { setTimeout } from 'node:timers/promises'
import { Clocks } from '#test/clocks'
import { TestCluster } from '#test/cluster'
import { TestFrontend } from '#test/frontend'
import { useOwnNetwork } from '#test/network'
import { eventually } from '#test/processes'
import { seeded } from '#test/virtual-time'
import { elapsedMs } from '../../bench/measure.ts'
import { FaultInjector, mountDisks } from './injector.ts'
import { assertInvariants } from './invariants.ts'
import { Load, OTHER_TENANT } from './load.ts'

export const FAULTS_PER_ROUND = 4
const HEALING_MS = 150_000
const random = seeded(Number(process.env.SEED ?? 1))

export async function assertHealthy(load) {
  const { findings } = await load.master.overview()
  // A failover may leave a group's members on one computer, and they move apart only once it is calm.
  const isOfPlacement = ({ summary }) => summary.includes('on the same computer as its active instance')
  assert.deepEqual(
    findings.filter((finding) => finding.service?.owner !== OTHER_TENANT && !isOfPlacement(finding)),
    [],
  )
  const isSettled = ({ owner, status }) => status === (owner === OTHER_TENANT ? 'error' : 'ok')
  const unsettled = (await load.master.instances()).filter((instance) => !isSettled(instance))
  assert.deepEqual(
    unsettled.map(({ title, message }) => `${title}: ${message}`),
    [],
  )
  await load.assertApplied()
  return true
}

/** Injects overlapping faults under load, and then undoes them. Returns how long the cluster took to heal. */
export async function round(load, inject, { sparesDataPlane = false } = {}) {
  const stopLoad = load.start()
  const undoSteps = []
  try {
    for (let count = 0; count < FAULTS_PER_ROUND; count++) {
      await setTimeout(random() * 1000)
      const { name, undo } = await inject()
      console.log(`# ${name}`)
      undoSteps.push(undo)
    }
    await setTimeout(random() * 2000)
  } finally {
    await Promise.all(undoSteps.map((undo) => undo?.()))
  }
  const healingMs = await elapsedMs(async () => {
    const late = setTimeout(HEALING_MS, undefined, { ref: false }).then(() => assert.fail('A call never ended.'))
    const failedVisits = await Promise.race([stopLoad(), late])
    if (sparesDataPlane) assert.deepEqual(failedVisits, [], 'the data plane outlives the control plane')
    // The load stands in for the backup schedule: a failed export is reported until the next export succeeds.
    await eventually(() => load.backups.once().then(() => true), HEALING_MS)
    await eventually(() => assertHealthy(load), HEALING_MS)
  })
  await assertInvariants(load)
  await load.probe.rearm()
  return healingMs
}

/**
 * Starts a cluster with a site, a plain service and two resilient services. The caller must be in network and mount
 * namespaces of its own.
 */
export async function startLoadedCluster(t) {
  await useOwnNetwork(t)
  const cluster = await TestCluster.create(t)
  const clocks = await Clocks.install(t, cluster)
  await mountDisks(t, cluster)
  t.teardown(() => cluster.stop())
  const load = await new Load(await TestFrontend.start(t, { cluster, nodes: 3 })).prepare()
  await eventually(() => assertHealthy(load))
  return { cluster, load, injector: new FaultInjector(cluster, clocks, random, load.probe) }
}
