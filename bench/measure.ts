import { appendFileSync, readFileSync } from 'node:fs'
import { summarizeTargets } from './targets.ts'

/** Runs `count` calls from several clients at once, and returns calls per second. */
export async function throughput(count, clients, call) {
  let next = 0
  async function client() {
    while (next < count) await call(next++)
  }
  const start = performance.now()
  await Promise.all(Array.from({ length: clients }, client))
  return (count / (performance.now() - start)) * 1000
}

export async function elapsedMs(work) {
  const start = performance.now()
  await work()
  return performance.now() - start
}

export const median = (values) => values.toSorted((a, b) => a - b)[values.length >> 1]

const MS_PER_TICK = 10

/** Returns the CPU time of a process itself, and of the children that it has waited for. */
export function cpuMs(pid) {
  const [own, ownSystem, children, childrenSystem] = readFileSync(`/proc/${pid}/stat`, 'utf8')
    .split(') ')[1]
    .split(' ')
    .slice(11, 15)
    .map(Number)
  return { own: (own + ownSystem) * MS_PER_TICK, children: (children + childrenSystem) * MS_PER_TICK }
}

export function peakMemoryMb(pid) {
  return Number(/^VmHWM:\s+(\d+)/m.exec(readFileSync(`/proc/${pid}/status`, 'utf8'))[1]) * 0.001024
}

/** Sums the memory of processes. With the field Pss, a page that several processes share is divided among them. */
export function memoryMb(pids, field = 'Pss') {
  const pattern = new RegExp(`^${field}:\\s+(\\d+)`, 'm')
  const sizes = pids.map((pid) => Number(pattern.exec(readFileSync(`/proc/${pid}/smaps_rollup`, 'utf8'))[1]))
  return sizes.reduce((sum, kb) => sum + kb, 0) * 0.001024
}

/** Gives `work` what the test helpers expect of a tap test, and tears down afterwards. */
export async function scoped(work) {
  const teardowns = []
  try {
    return await work({ teardown: (step) => teardowns.push(step) })
  } finally {
    for (const step of teardowns.reverse()) await step()
  }
}

/** Prints a result, and adds it to the run's table. A missed floor fails the run. */
export function report(name, figures, ...targets) {
  const { floor, aim, fails } = summarizeTargets(targets.filter(Boolean))
  console.log(`${name}\n  ${figures}${floor && `  [floor: ${floor}]`}${aim && `  [aim: ${aim}]`}`)
  const { BENCH_NAME, BENCH_TABLE } = process.env
  const cells = [BENCH_NAME, name, figures.replace(/\n\s*/g, '; '), floor, aim]
  if (BENCH_TABLE) appendFileSync(BENCH_TABLE, `| ${cells.join(' | ')} |\n`)
  if (fails) process.exitCode = 1
}
