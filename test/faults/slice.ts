import { chmodSync, readFileSync } from 'node:fs'
import { join } from 'node:path'
import t from 'tap'
import { eventually, parentPidOf, processesIn, signal } from '#test/processes'
import { ClusterApi, script } from '#test/release'
import { writeFiles } from '#test/scratch'
import { round, startLoadedCluster } from './rounds.ts'

const { cluster, load, injector } = await startLoadedCluster(t)

t.test('the cluster heals under load, and keeps all that it has acknowledged', async (t) => {
  const kinds = [injector.kill, injector.fillDisk, injector.cutLink, injector.pause]
  await t.resolves(round(load, () => kinds.shift().call(injector)))
  await t.resolves(
    round(load, () => injector.inControlPlane(), { sparesDataPlane: true }),
    'no visitor notices the control plane',
  )
})

t.test('a full disk ends no service, and one that dies meanwhile is started again', async (t) => {
  // The cluster's folder is not on the full disk, and is the only one in /tmp that a sandbox shows.
  const ticks = join(writeFiles(cluster.directory, { ticks: '' }), 'ticks')
  chmodSync(ticks, 0o666)
  const talk = `while :; do seq 2000; echo >>"${ticks}"; sleep 0.05; done`
  const driver = new ClusterApi(t, cluster)
  const release = await driver.release('talker', script('main', 'etc/services/talker', talk))
  const { directory } = await driver.deploy('talker', release)
  const talker = () => processesIn(directory).find(({ command }) => /^\/bin\/sh .*talker/.test(command))
  const before = talker()
  const keeper = parentPidOf(before.pid)

  t.teardown((await injector.fillDisk('nodes/COMP-1')).undo)
  const count = readFileSync(ticks).length
  await eventually(() => readFileSync(ticks).length > count + 40)
  t.same(talker(), before)
  await signal('KILL', [before])
  await eventually(() => talker().pid !== before.pid && parentPidOf(talker().pid) === keeper)
})
