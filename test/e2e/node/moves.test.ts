import { existsSync, readFileSync, statSync } from 'node:fs'
import { join } from 'node:path'
import t from 'tap'
import { TestCluster } from '#test/cluster'
import { eventually, processesIn, signal } from '#test/processes'
import { ClusterApi, script } from '#test/release'

const PROFILE = `${script('main', 'etc/service/main', 'exec sleep 600')}
[buildout]
parts += declare note publish
[declare]
recipe = slapstack:declare
stateless = true
keep = note
[note]
recipe = plone.recipe.command
command = [ -e note ] || echo §{slap-connection:computer-id} >note
[password]
recipe = slapos.cookbook:generate.password
[publish]
recipe = slapos.cookbook:publish
password = §{password:passwd}
`

t.test('a stateless instance takes its kept files along, and its old copy is wiped', async (t) => {
  const cluster = await TestCluster.withoutDemo(t, '--nodes', '2', '--partitions', '1')
  const driver = new ClusterApi(t, cluster)
  const release = await driver.release('mover', PROFILE)
  const first = await driver.deploy('mover', release, { sla: { retention_delay: '7' } })
  const { connection } = await driver.get('services/mover')
  await driver.post('computers/COMP-2/releases', { release })
  async function moveTo(to) {
    await eventually(() => driver.post(`instances/${first.guid}/move`, { to }))
    return driver.reaches('mover', 'ok')
  }

  const oldAgent = [{ pid: cluster.facts.pids['COMP-1'] }]
  t.teardown(() => signal('CONT', oldAgent))
  await signal('STOP', oldAgent)
  const { directory, computer } = await moveTo('COMP-2')
  const note = join(directory, 'note')
  t.same([computer, readFileSync(note, 'utf8'), statSync(note).uid], ['COMP-2', 'COMP-1\n', statSync(directory).uid])
  t.same((await driver.get('services/mover')).connection, connection)

  await signal('CONT', oldAgent)
  await eventually(() => !existsSync(first.directory))
  t.same(processesIn(first.directory), [], 'the retention does not hold the old copy')
  t.match(await moveTo('COMP-1'), { guid: first.guid, directory: first.directory })
  t.same((await driver.get('services/mover')).connection, connection)
})
