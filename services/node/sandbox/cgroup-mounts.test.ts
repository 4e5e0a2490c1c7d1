import t from 'tap'
import { locateCgroup } from './cgroup-mounts.ts'

const UNIFIED = '30 24 0:26 / /sys/fs/cgroup rw,nosuid shared:4 - cgroup2 cgroup2 rw,nsdelegate\n'
const HYBRID = `31 30 0:27 / /sys/fs/cgroup/unified rw shared:5 - cgroup2 cgroup2 rw
35 30 0:31 / /sys/fs/cgroup/cpu,cpuacct rw shared:9 - cgroup cgroup rw,cpu,cpuacct
36 30 0:32 / /sys/fs/cgroup/cpuset rw shared:10 - cgroup cgroup rw,cpuset
37 30 0:33 /docker/abc /sys/fs/cgroup/memory rw - cgroup cgroup rw,memory
`

t.test('a controller is found in the hierarchy that has it', async (t) => {
  t.same(locateCgroup('memory', '0::/system.slice/a.service\n', UNIFIED), {
    version: 2,
    path: '/sys/fs/cgroup/system.slice/a.service',
  })
  const membership = '5:cpuset:/other\n4:cpu,cpuacct:/jobs\n3:memory:/docker/abc/inner\n0::/init.scope\n'
  t.same(locateCgroup('cpu', membership, HYBRID), { version: 1, path: '/sys/fs/cgroup/cpu,cpuacct/jobs' })
  t.same(locateCgroup('memory', membership, HYBRID), { version: 1, path: '/sys/fs/cgroup/memory/inner' })
  t.same(locateCgroup('pids', membership, HYBRID), { version: 2, path: '/sys/fs/cgroup/unified/init.scope' })
})

t.test("no cgroup outside the process's own is ever returned", async (t) => {
  t.equal(locateCgroup('memory', '3:memory:/elsewhere\n', HYBRID), undefined)
  t.equal(locateCgroup('memory', '3:memory:/\n0::/\n', UNIFIED), undefined)
  t.equal(locateCgroup('memory', '0::/../outside\n', UNIFIED), undefined)
  t.equal(locateCgroup('memory', '', ''), undefined)
})
