import t from 'tap'
import { eventually, processesIn } from '#test/processes'
import { scratch } from '#test/scratch'
import { runProgram } from './programs.ts'

t.test('a run returns the output, the log and the way that a program failed', async (t) => {
  const outcome = await runProgram(['sh', '-c', 'cat; echo "$0" >&2; exit 4', '$(id)'], {
    timeoutMs: 30_000,
    input: 'in',
    capture: true,
  })
  t.same(outcome, { output: 'in', log: '$(id)', failure: 'exited with status 4' })
  t.match(await runProgram(['no-such-program'], { timeoutMs: 30_000 }), { failure: '127', log: 'not found' })
})

t.test('no descendant outlives an exit, a time limit or an abort', async (t) => {
  const cwd = scratch(t)
  t.equal((await runProgram(['sh', '-c', 'sleep 600 &'], { cwd, timeoutMs: 30_000 })).failure, undefined)
  const hanging = ['sh', '-c', 'sleep 600 & sleep 600']
  t.equal((await runProgram(hanging, { cwd, timeoutMs: 100 })).failure, 'did not end within 0.1 s')
  t.equal(
    (await runProgram(hanging, { cwd, timeoutMs: 30_000, signal: AbortSignal.timeout(100) })).failure,
    'was interrupted',
  )
  t.ok(await eventually(() => processesIn(cwd).length === 0))
})
