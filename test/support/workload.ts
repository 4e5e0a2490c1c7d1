import fc from 'fast-check'
import { query } from './databases.ts'
import { TestDatabaseEngine } from './engine.ts'

/** Runs the steps one by one until `work` has ended, and returns each state that the database had meanwhile. */
async function statesDuring(work, url, steps, stateOf) {
  const states = [await stateOf(url)]
  let isWorking = true
  const working = work().finally(() => {
    isWorking = false
  })
  try {
    for (const step of steps) {
      if (!isWorking) break
      await query(url, step)
      states.push(await stateOf(url))
    }
  } finally {
    await working
  }
  return states
}

/** Returns the state that differs from the clone's in the fewest lines, so that a failure shows a short difference. */
function nearestTo(clone, states) {
  if (states.includes(clone)) return clone
  const lines = new Set(clone.split('\n'))
  const distanceOf = (state) => {
    const others = state.split('\n')
    return lines.size + others.length - 2 * others.filter((line) => lines.has(line)).length
  }
  return states.toSorted((a, b) => distanceOf(a) - distanceOf(b))[0]
}

/** Repeats steps for as long as the export takes. */
export function* repeatForever(steps) {
  for (;;) yield* steps
}

/**
 * Backs up a database while it changes, and checks that the clone equals a state that the source really had.
 *
 * `scenarios` is an arbitrary of `{ schema, steps }`. `schema` is SQL that replaces what the last scenario left.
 * `steps` is an iterable of SQL. Each step must succeed, and must be one transaction or one atomic statement, since
 * only the states between steps count. `stateOf(url)` describes all content and definitions, in lines of a fixed order.
 *
 * The variables SEED and RUNS choose the scenarios. A failure is not shrunk, since a race seldom repeats.
 */
export async function testBackupsUnderWorkload(t, name, { scenarios, stateOf, runs = 3 }) {
  const seed = Number(process.env.SEED ?? 1)
  const engine = await TestDatabaseEngine.create(t, name)
  const url = await engine.serve(t, 'source')
  const samples = fc.sample(scenarios, { seed, numRuns: Number(process.env.RUNS ?? runs) })

  for (const [index, { schema, steps }] of samples.entries()) {
    await t.test(`scenario ${index + 1} of seed ${seed}`, async (t) => {
      const succeeds = async (task, home) => {
        const { status, stderr, warnings } = await engine.run(task, home)
        t.strictSame({ status, warnings }, { status: 0, warnings: [] }, `the ${task} succeeds`, { stderr, schema })
      }
      await query(url, schema)
      const states = await statesDuring(() => succeeds('export', 'source'), url, steps, stateOf)
      await succeeds('import', 'clone')
      const clone = await stateOf(await engine.serve(t, 'clone'))
      t.equal(clone, nearestTo(clone, states), `the clone equals one of the source's ${states.length} states`)
    })
  }
}
