import { setTimeout } from 'node:timers/promises'
import { output } from '#test/processes'

export const CAP_MB = 1000
export const TIME_CAP_MS = 30_000

/** This is the kernel's limit, which also counts the buffers that lie outside the heap. */
const MEMORY = `--data=${CAP_MB * 1e6}`

/** A command runs under the caps if these words precede it. */
export const CAPPED = ['timeout', '--signal=KILL', `${TIME_CAP_MS / 1000}`, 'prlimit', MEMORY, '--core=0']

/** The cap also holds for the children that the process starts from now on. */
export const capMemory = (pid) => output('prlimit', ['--pid', `${pid}`, MEMORY, '--core=0'])

/** Returns the text of an answer, and how long it took. */
export async function timed(ask) {
  const start = performance.now()
  const silence = setTimeout(TIME_CAP_MS, 'No answer in time', { ref: false })
  const text = await Promise.race([ask(), silence])
  return { text, ms: performance.now() - start }
}
