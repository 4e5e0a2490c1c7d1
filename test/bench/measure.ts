import { readFileSync } from 'node:fs'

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

export function peakMemoryMb(pid) {
  return Number(/^VmHWM:\s+(\d+)/m.exec(readFileSync(`/proc/${pid}/status`, 'utf8'))[1]) * 0.001024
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

/** Prints a result. A missed target fails the run. */
export function report(name, figures, target) {
  const verdict = target ? `  [${target.text}: ${target.met ? 'met' : 'MISSED'}]` : ''
  console.log(`${name}\n  ${figures}${verdict}`)
  if (target && !target.met) process.exitCode = 1
}
