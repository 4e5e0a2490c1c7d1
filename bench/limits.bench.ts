import { CAP_MB, TIME_CAP_MS } from './limits/caps.ts'
import { CASES } from './limits/cases.ts'
import { PROGRAMS } from './limits/programs.ts'
import { report, scoped } from './measure.ts'
import { always, atMost } from './targets.ts'

const QUICK_MS = 2000

/** Returns what is wrong with the refusals, if anything is, and how long the slowest took. */
async function attempt(program, [name, expected, send, aimMs = QUICK_MS]) {
  const refusals = [await send(program).catch((error) => ({ text: `The try failed: ${error}`, ms: 0 }))].flat()
  const ms = Math.max(...refusals.map((refusal) => refusal.ms))
  const wrong = refusals.find(({ text }) => !expected.test(text))
  const peakMb = program.peakMb()
  const failures = [
    refusals.length === 0 && 'nothing was sent past the limit',
    wrong && `it answered "${wrong.text.slice(0, 300)}"`,
    !(await program.serves().catch(() => false)) && 'it no longer serves',
  ].filter(Boolean)
  const figures = `${ms.toFixed(0).padStart(6)} ms ${peakMb.toFixed(0).padStart(5)} MB`
  console.log(`${figures}  ${name}${failures.map((failure) => `\n    FAILED: ${failure}`).join('')}`)
  return { name, ms, shareOfAim: ms / aimMs, peakMb, hasPassed: failures.length === 0 }
}

async function tryAll(t, name) {
  const program = await PROGRAMS[name](t)
  const results = []
  for (const one of CASES[name]) results.push(await attempt(program, one))
  const passed = results.filter(({ hasPassed }) => hasPassed).length
  const [slowest] = results.toSorted((a, b) => b.ms - a.ms)
  const peakMb = Math.max(...results.map((result) => result.peakMb))
  const [latest] = results.toSorted((a, b) => b.shareOfAim - a.shareOfAim)
  const figures = [
    `${passed} of ${results.length} refused clearly, and it serves on`,
    `the slowest in ${slowest.ms.toFixed(0)} ms (${slowest.name})`,
    `at worst ${latest.shareOfAim.toFixed(2)} times an input's allowed time (${latest.name})`,
    `peak ${peakMb.toFixed(0)} MB`,
  ]
  report(
    `Past the limits of the ${name}, capped at ${CAP_MB} MB and ${TIME_CAP_MS / 1000} s`,
    figures.join('; '),
    always('all refused', passed === results.length),
    atMost(latest.shareOfAim, { floor: 2, aim: 1 }, ' times the allowed time'),
    atMost(peakMb, { floor: 500, aim: 400 }, ' MB'),
  )
}

const known = Object.keys(CASES)
const asked = process.argv.slice(2)
const unknown = asked.find((name) => !known.includes(name))
if (unknown) throw new Error(`There is no part "${unknown}". Name some of: ${known.join(', ')}.`)
for (const name of asked.length > 0 ? asked : known) await scoped((t) => tryAll(t, name))
