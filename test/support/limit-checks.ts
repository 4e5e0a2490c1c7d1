// These checks of the limits run on this machine's cgroups, and on those of version 2 in a virtual machine.

import { quote } from 'shlex'
import { eventually } from './processes.ts'
import { ShellService, writeShellRelease } from './shell-service.ts'

const MEBI = 2 ** 20
const WAIT_MS = 180_000
const holdMemory = (megabytes, seconds) =>
  `python3 -c 'import time; held = b"x" * (${megabytes} << 20); print("held", flush=True); time.sleep(${seconds})'`
/** Prints the share of one core that a busy loop gets in two seconds. */
const BUSY_LOOP = `python3 -c 'import time
start, used = time.monotonic(), time.process_time()
while time.monotonic() < start + 2: pass
print((time.process_time() - used) / (time.monotonic() - start))'`

export async function checkLimits(t, machine, folder, { hasQuotas }) {
  const release = quote(await writeShellRelease(machine, folder))
  await machine.json(`supply ${release} COMP-1 --wait --timeout 600`)
  const request = async (title, flags = '') =>
    new ShellService(machine, await machine.json(`request ${title} ${release} ${flags} --wait --timeout 600`))
  const set = (flags) => machine.json(`set greedy ${flags} --wait --timeout 600`)
  const messageOf = async (title) => (await machine.json(`info ${title}`)).instances[0].message
  const greedy = await request('greedy', '--memory 64M')
  const modest = await request('modest')
  const pidOf = (service) => service.output('echo $$')

  await t.test('a service past its memory is ended alone and restarted, and its status says why', async (t) => {
    const before = await Promise.all([greedy, modest].map(pidOf))
    t.same((await machine.json('info greedy')).warnings, undefined)
    t.equal(await greedy.output(holdMemory(30, 0)), 'held')
    await greedy.start(`exec ${holdMemory(200, 600)}`)
    await eventually(async () => /reached its memory limit of 64M/.test(await messageOf('greedy')), WAIT_MS)
    t.not(await pidOf(greedy), before[0])
    t.equal(await pidOf(modest), before[1])
    t.equal(await messageOf('modest'), '')
    await eventually(
      async () => (await machine.run('slapstack status')).text.includes('greedy has run into a limit'),
      WAIT_MS,
    )
  })

  await t.test('a limit changes with no restart, and top shows what is used', async (t) => {
    const before = await pidOf(greedy)
    t.same((await set('--memory 300M')).limits, { memory: 300 * MEBI })
    await greedy.output(`${holdMemory(200, 600)} >held & until [ -s held ]; do sleep 0.1; done`)
    const usage = await eventually(async () => {
      const [largest] = await machine.json('top')
      return largest.memory > 200 * MEBI && largest
    }, WAIT_MS)
    t.has(usage, { service: 'greedy', computer: 'COMP-1', limits: { memory: 300 * MEBI } })
    t.match(await machine.output('slapstack top'), /greedy +greedy +COMP-1 +2\d\dM of 300M/)
    t.equal(await messageOf('greedy'), '')
    t.equal(await pidOf(greedy), before)
  })

  await t.test('a limit below what a service holds is put in force all the same', async (t) => {
    await set('--memory 64M')
    await eventually(
      async () => (await greedy.output('cat /proc/[0-9]*/comm 2>/dev/null | grep -c python')) === '0',
      WAIT_MS,
    )
    t.notMatch(await greedy.output(holdMemory(200, 0)), /^held/)
  })

  await t.test('a service gets no more of the processor than its limit', async (t) => {
    await set('--cpus 0.1 --memory none')
    const share = Number(await greedy.output(BUSY_LOOP))
    t.ok(share > 0 && share < 0.13, `it got ${share}`)
    await set('--cpus none')
  })

  await t.test('a service cannot start more processes than its limit, and has a limit by default', async (t) => {
    const forks = (count) => `python3 -c 'import threading, time
threading.stack_size(65536)
started = 0
try:
    for _ in range(${count}):
        threading.Thread(target=time.sleep, args=(60,), daemon=True).start()
        started += 1
except RuntimeError: pass
print(started)'`
    const byDefault = Number(await modest.output(forks(4200)))
    t.ok(byDefault > 4000 && byDefault < 4096, `it started ${byDefault}`)
    await set('--processes 20')
    t.ok(Number(await greedy.output(forks(100))) < 20)
    await eventually(async () => /limit of 20 processes/.test(await messageOf('greedy')), WAIT_MS)
  })

  await t.test(`a limit on disk is ${hasQuotas ? 'enforced' : 'measured'}, and a full partition says so`, async (t) => {
    const { warnings } = await set('--processes none --disk 10M')
    const expected = ['The limit on disk is only measured on COMP-1, because the file system has no quotas for users.']
    t.same(warnings, hasQuotas ? undefined : expected)
    const written = await greedy.output(
      'head -c 6M /dev/zero >/tmp/first; error=$(head -c 6M /dev/zero 2>&1 >second) || rm /tmp/first; echo done $error',
    )
    t.match(written, hasQuotas ? /quota exceeded/ : /^done$/)
    await greedy.start('head -c 12M /dev/zero >>second')
    await eventually(async () => /its limit on disk is 10M/.test(await messageOf('greedy')), WAIT_MS)
    t.equal(await modest.output('head -c 12M /dev/zero >large; echo $?'), '0')
  })

  await t.test("a tenant sees neither another's processes nor its temporary files", async (t) => {
    const folders = ['/tmp', '/var/tmp', '/dev/shm', '/run/lock']
    const name = `private-${process.pid}`
    await modest.output(
      `for folder in ${folders.join(' ')}; do echo x >$folder/${name}; done; SECRET=${name} sleep 600 &`,
    )
    const search = `ls ${folders.join(' ')} | grep -c ${name}; cat /proc/[0-9]*/environ 2>/dev/null | grep -ac ${name}`
    t.equal(await modest.output(search), '4\n1')
    await set('--disk none')
    t.equal(await greedy.output(search), '0\n0')
    t.equal(await greedy.output('stat -c %u /proc/[0-9]* 2>/dev/null | sort -u'), await greedy.output('id -u'))
    t.equal(
      await machine.output(`ls ${folders.join(' ')} | grep -c ${name} || true`),
      '0\n',
      "nor do they lie in the machine's",
    )
  })

  await t.test('a destroyed instance leaves no cgroup and no temporary file', async (t) => {
    const [, cgroup] = /:(\/.*-services)$/m.exec(await modest.output('grep slappart /proc/self/cgroup'))
    const sandbox = quote(modest.directory.replace('/partitions/', '/sandboxes/'))
    const leftovers = `ls -d /sys/fs/cgroup${cgroup} /sys/fs/cgroup/*${cgroup} ${sandbox} 2>/dev/null || true`
    t.match(await machine.output(leftovers), /cgroup.*sandboxes|sandboxes.*cgroup/s)
    await machine.json('destroy modest --yes --wait --timeout 600')
    t.equal(await machine.output(leftovers), '')
  })
  return greedy
}
