// This test runs in a process id namespace of its own, where it can choose the next id.
import { once } from 'node:events'
import { existsSync, readFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import t from 'tap'
import { runProgram } from '#runtime/system/programs'
import { endKeptProcesses } from '#services/node/sandbox/descendants'
import { NodeLayout } from '#services/node/state/layout'
import { Supervisor } from '#services/node/supervisor/supervisor'
import { eventually, launch, processesIn } from '#test/processes'
import { scratch } from '#test/scratch'

/** Gives the id of a process that is ending to a new one, which leads a group. */
function unrelatedProcessAt(t, pid) {
  return eventually(() => {
    if (existsSync(`/proc/${pid}`)) return undefined
    writeFileSync('/proc/sys/kernel/ns_last_pid', `${pid - 1}`)
    const unrelated = launch('sleep', ['600'], { detached: true, stdio: 'ignore' })
    t.teardown(() => unrelated.kill())
    return unrelated.pid === pid && unrelated
  })
}

t.test('supervisord is started again although another process has its id', async (t) => {
  const layout = new NodeLayout(scratch(t))
  const supervisor = await Supervisor.open(layout)
  t.teardown(() => supervisor.shutDown().then(() => supervisor.close()))
  await supervisor.ensureRunning()
  const pid = Number(readFileSync(layout.path('supervisor', 'supervisord.pid'), 'utf8'))
  process.kill(pid, 'SIGKILL')
  await unrelatedProcessAt(t, pid)

  await supervisor.ensureRunning()
  t.ok(await supervisor.isRunning())
})

t.test('giving up on a program that has ended spares the next holder of its id', async (t) => {
  const cwd = scratch(t)
  const stopping = new AbortController()
  // A process that has left the group holds the pipes open, so the run goes on. The shell's parent leads the group.
  const script = `mkfifo left; setsid sh -c 'echo >left; exec sleep 600' & read _ <left; echo $PPID >leader`
  const outcome = runProgram(['sh', '-c', script], { cwd, timeoutMs: 60_000, signal: stopping.signal })
  const unrelated = await unrelatedProcessAt(
    t,
    await eventually(() => Number(readFileSync(join(cwd, 'leader'), 'utf8'))),
  )
  const ended = once(unrelated, 'exit')

  stopping.abort()
  await outcome
  unrelated.kill('SIGTERM')
  t.same(await ended, [null, 'SIGTERM'])
})

t.test("with no user of its own, a partition's processes are known by their mark and their parents", async (t) => {
  const layout = new NodeLayout(scratch(t))
  const [own, neighbour] = ['slappart1', 'slappart10'].map((partition) => {
    const cwd = scratch(t)
    const env = { SLAPSTACK_KEPT_AS: layout.path('supervisor', 'kept', `${partition}.service.main.json`) }
    launch('sh', ['-c', 'env -i setsid sleep 600 & exec sleep 600'], { cwd, env, stdio: 'ignore' }).unref()
    return () => processesIn(cwd).filter(({ command }) => command.startsWith('sleep')).length
  })
  await eventually(() => own() === 2 && neighbour() === 2)
  await endKeptProcesses(layout, 'slappart1')
  t.same([own(), neighbour()], [0, 2])
})
