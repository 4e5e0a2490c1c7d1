import { mkdirSync, symlinkSync } from 'node:fs'
import { join } from 'node:path'
import { quote } from 'shlex'
import t from 'tap'
import { TestCluster } from '#test/cluster'
import { checkLimits } from '#test/limit-checks'
import { MachineShell } from '#test/machine-shell'
import { curl, eventually, isRoot, program } from '#test/processes'
import { selectWithDriver } from '#test/row-writer'

if (!isRoot) throw new Error('Run this as root: only then has each partition a sandbox.')
const cluster = await TestCluster.withoutDemo(t, '--nodes', '1')
const bin = join(cluster.home, 'bin')
mkdirSync(bin)
symlinkSync(program, join(bin, 'slapstack'))
const machine = Object.assign(new MachineShell(), {
  commandFor: (script) => [
    'env',
    `SLAPOS_CLIENT_CONFIGURATION=${cluster.cfg}`,
    'bash',
    '-ec',
    `PATH=${quote(bin)}:$PATH; ${script}`,
  ],
})

await t.test('the limits hold', (t) => checkLimits(t, machine, join(cluster.home, 'shell'), { hasQuotas: false }))

t.test("a database's caches are sized to its limit on memory", async (t) => {
  const { connection } = await cluster.json('request', 'db', 'builtin:postgres', '--memory', '1G', '--wait')
  t.same(await selectWithDriver(connection.url, 'SHOW shared_buffers'), ['256MB'])
})

t.test('limits are in force again after a restart of the cluster', async (t) => {
  const { connection } = await cluster.json('request', 'web', 'builtin:hello', '--processes', '64', '--wait')
  await cluster.stop()
  await cluster.start(['--no-demo', '--nodes', '1'])
  await eventually(() => curl('--fail', connection.url))
  await eventually(async () => /web +web +COMP-1 .* [1-9]\d* of 64/.test((await cluster.run('top')).stdout))
  t.same(
    (await cluster.json('request', 'web', 'builtin:hello')).limits,
    { processes: 64 },
    'a request that names none keeps them',
  )
})
