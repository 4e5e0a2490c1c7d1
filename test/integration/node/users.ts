// This test runs in a process id namespace of its own, so that no signal can leave it.
import { chmodSync, chownSync, existsSync, readFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import t from 'tap'
import { asUser } from '#runtime/system/privileges'
import { runOrFail } from '#runtime/system/programs'
import { endProcesses, findProcess, processesOfUser } from '#services/node/sandbox/processes'
import {
  endEnteringProcesses,
  endProcessesOf,
  newPartitionUser,
  removeTemporaryFilesOf,
} from '#services/node/sandbox/users'
import { checkout, eventually, launch } from '#test/processes'
import { scratch, writeFiles } from '#test/scratch'

async function start(t, user, command, env) {
  const [program, ...parameters] = asUser(user, command)
  const child = launch(program, parameters, { cwd: '/', env, stdio: 'ignore' })
  t.teardown(() => child.kill('SIGKILL'))
  await eventually(() => processesOfUser(user.uid).some(({ pid }) => pid === child.pid))
  return child
}

/** Puts a script in front of the real program, until the test ends. */
function shadowProgram(t, name, body) {
  const folder = writeFiles(scratch(t), { [name]: `#!/bin/sh\ncd "$(dirname "$0")"\n${body}\n` })
  chmodSync(join(folder, name), 0o755)
  const { PATH } = process.env
  process.env.PATH = `${folder}:${PATH}`
  t.teardown(() => Object.assign(process.env, { PATH }))
  return folder
}

t.test("a process that is still root's on its way into a sandbox ends too, and its keeper does not", async (t) => {
  const user = newPartitionUser()
  const enter = (name, whose) => {
    const child = launch('sh', ['-c', 'read -r _; exec "$@"', name, ...asUser(whose, ['sleep', '600'])], {
      stdio: 'pipe',
    })
    t.teardown(() => child.kill('SIGKILL'))
    return child.pid
  }
  const pids = [
    enter('/node/enter', user),
    enter('/node/bin/keeper.py', user),
    enter('/node/enter', newPartitionUser()),
  ]
  await eventually(() => pids.every((pid) => readFileSync(`/proc/${pid}/comm`, 'utf8') === 'sh\n'))
  await endEnteringProcesses(user, '/node/bin/keeper')
  t.same(
    pids.map((pid) => findProcess(pid) !== undefined),
    [false, true, true],
  )
})

t.test("all of a user's processes end, and no other's, also for several callers at once", async (t) => {
  const user = newPartitionUser()
  const neighbour = newPartitionUser()
  const withoutMainThread = `import ctypes, threading, time
threading.Thread(target=time.sleep, args=[600]).start()
ctypes.CDLL(None).pthread_exit(0)`
  const { pid } = await start(t, user, ['/usr/bin/python3', '-c', withoutMainThread])
  await eventually(() => /^State:\s+Z/m.test(readFileSync(`/proc/${pid}/status`, 'utf8')))
  t.equal(processesOfUser(user.uid).length, 1, 'a process counts while any of its threads runs')
  await start(t, user, ['sh', '-c', 'while :; do setsid sleep 600 & sleep 0.05; done'])
  await start(t, neighbour, ['sleep', '600'])

  await Promise.all([1, 2, 3].map(() => endProcessesOf(user)))
  t.same([processesOfUser(user.uid).length, processesOfUser(neighbour.uid).length], [0, 1])
})

t.test('the processes end even if the helper only says that it has ended them', async (t) => {
  const user = newPartitionUser()
  await start(t, user, ['sleep', '600'])
  shadowProgram(t, 'setpriv', 'exit 0')
  await endProcessesOf(user)
  t.same(processesOfUser(user.uid), [])
})

t.test('a process that stays is named in an error', async (t) => {
  const child = await start(t, newPartitionUser(), ['sleep', '600'])
  const stuck = findProcess(child.pid)
  await t.rejects(
    endProcesses(() => [stuck], 50),
    { code: 'PROCESSES_REMAIN', message: `have not ended after 0.05 s: ${child.pid}.` },
  )
})

t.test("what runs as a partition's user gets none of the agent's environment", async (t) => {
  const folder = shadowProgram(t, 'setpriv', 'env >>seen')
  process.env.SLAPSTACK_TOKEN = 'for the agent alone'
  await endProcessesOf(newPartitionUser())
  await removeTemporaryFilesOf(newPartitionUser())
  const seen = readFileSync(join(folder, 'seen'), 'utf8')
  t.same([seen.match(/^HOME=\/$/gm).length, seen.includes('SLAPSTACK_TOKEN')], [2, false])
})

t.test("a user's temporary files are removed, and so are its read-only folders", async (t) => {
  const user = newPartitionUser()
  const script = 'folder=$(mktemp -d -p /tmp); mkdir "$folder/in"; chmod 0 "$folder"; printf %s "$folder"'
  const folder = await runOrFail('sh', asUser(user, ['sh', '-c', script]), { timeoutMs: 60_000, capture: true })
  t.same([await removeTemporaryFilesOf(user), existsSync(folder)], [undefined, false])
})

t.test("a keeper ends the strays of its own user, and leaves another's process that bears its mark", async (t) => {
  const user = newPartitionUser()
  const neighbour = newPartitionUser()
  const HOME = scratch(t)
  const status = join(scratch(t), 'slappart0.run.once.json')
  chownSync(HOME, user.uid, user.gid)
  writeFileSync(`${status}.lock`, 'killed')
  const stray = await start(t, user, ['sleep', '600'], { SLAPSTACK_KEPT_AS: status })
  const other = await start(t, neighbour, ['sleep', '600'], { SLAPSTACK_KEPT_AS: status })

  const keeper = ['python3', join(checkout, 'services', 'node', 'supervisor', 'keeper.py'), status, 'script', 'true']
  await runOrFail('The keeper', keeper, { timeoutMs: 60_000, env: { HOME, PATH: '/usr/bin:/bin' } })
  t.same([Boolean(findProcess(stray.pid)), Boolean(findProcess(other.pid))], [false, true])
})
