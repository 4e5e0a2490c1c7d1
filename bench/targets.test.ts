import { readFileSync } from 'node:fs'
import { join } from 'node:path'
import t from 'tap'
import { checkout, run } from '#test/processes'
import { scratch } from '#test/scratch'
import { always, atLeast, atMost, summarizeTargets } from './targets.ts'

const SECONDS = { floor: 20, aim: 10 }
const RATE = { floor: 700, aim: 3750 }

t.test('only a missed floor fails', async (t) => {
  for (const [target, fails, aim] of [
    [atMost(10, SECONDS), false, 'at most 10: met'],
    [atMost(20, SECONDS), false, 'at most 10: not reached'],
    [atMost(20.1, SECONDS), true, 'at most 10: not reached'],
    [atLeast(3750, RATE), false, 'at least 3750: met'],
    [atLeast(700, RATE), false, 'at least 3750: not reached'],
    [atLeast(699, RATE), true, 'at least 3750: not reached'],
    [atMost(2, { floor: 1 }), true, ''],
    [always('no loss', true), false, ''],
    [always('no loss', false), true, ''],
  ])
    t.has(summarizeTargets([target]), { fails, aim })
})

t.test('a figure that could not be measured misses its floor', async (t) => {
  for (const value of [Number.NaN, undefined]) {
    t.ok(summarizeTargets([atMost(value, SECONDS)]).fails)
    t.ok(summarizeTargets([atLeast(value, RATE)]).fails)
  }
})

t.test('one missed floor among several fails, and a result with no target does not', async (t) => {
  t.same(summarizeTargets([atMost(5, SECONDS, ' s'), always('no loss', false)]), {
    floor: 'at most 20 s: met; no loss: MISSED',
    aim: 'at most 10 s: met',
    fails: true,
  })
  t.same(summarizeTargets([]), { floor: '', aim: '', fails: false })
})

t.test('a target with no floor, or with an easier aim, is refused', async (t) => {
  t.throws(() => atMost(1, { aim: 10 }), /needs a floor/)
  t.throws(() => atMost(1, { floor: 10, aim: 20 }), /easier than its floor/)
  t.throws(() => atLeast(1, { floor: 20, aim: 10 }), /easier than its floor/)
})

t.test('the exit status and the table follow the targets', async (t) => {
  const env = { BENCH_NAME: 'start', BENCH_TABLE: join(scratch(t), 'table.md') }
  async function statusAt(seconds) {
    const script = `import { report } from './bench/measure.ts'
      import { atMost } from './bench/targets.ts'
      report('Ready', '${seconds} s', atMost(${seconds}, ${JSON.stringify(SECONDS)}, ' s'))`
    const parameters = ['--import=tsx', '--input-type=module', '--eval', script]
    return (await run(process.execPath, parameters, { cwd: checkout, env })).status
  }
  t.same([await statusAt(12), await statusAt(21)], [0, 1])
  t.same(readFileSync(env.BENCH_TABLE, 'utf8').trim().split('\n'), [
    '| start | Ready | 12 s | at most 20 s: met | at most 10 s: not reached |',
    '| start | Ready | 21 s | at most 20 s: MISSED | at most 10 s: not reached |',
  ])
})
