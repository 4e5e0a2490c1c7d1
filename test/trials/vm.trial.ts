import t from 'tap'
import { installPackage, systemFolder } from '#test/booted-server'
import { checkLimits } from '#test/limit-checks'
import { eventually } from '#test/processes'
import { VirtualMachine } from './virtual-machine.ts'

const machine = await VirtualMachine.boot(t, [systemFolder('debian-12-vm'), await installPackage(t)])

t.test("the machine has cgroups of version 2, and init uses its kernel's WireGuard", async (t) => {
  t.equal(await machine.output('stat --file-system --format %T /sys/fs/cgroup'), 'cgroup2fs\n')
  await machine.output('slapstack init --name 127.0.0.1')
  t.match(await machine.output('ip -details link show slapstack0'), 'wireguard')
  t.equal((await machine.run('command -v wireguard-go')).status, 1)
  await eventually(async () => (await machine.json('computer info COMP-1')).capacity, 300_000)
  t.same((await machine.json('computer info COMP-1')).capacity.unenforced, {})
})

t.test('the limits hold', async (t) => {
  const service = await checkLimits(t, machine, '/opt/shell', { hasQuotas: true })

  await t.test('and a restart of the agent disturbs neither the services nor their limits', async (t) => {
    await machine.json('set greedy --memory 100M --wait --timeout 600')
    const state = () =>
      service.output('echo $$; cat /proc/self/cgroup "/sys/fs/cgroup$(cut -d : -f 3 /proc/self/cgroup)/memory.max"')
    const before = await state()
    t.match(before, /slapstack-services.service\/slapstack-\w+\/slappart0-services\n104857600$/)
    await machine.output('systemctl restart slapstack-node; systemctl daemon-reload')
    await machine.json('bang greedy --wait --timeout 600')
    t.equal(await state(), before)
  })
})
