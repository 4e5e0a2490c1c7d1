import { setTimeout } from 'node:timers/promises'
import { output } from '#test/processes'

export const CAP_MB = 1000
export const TIME_CAP_MS = 30_000

/** The kernel's limit, which also counts the buffers that lie outside the heap. */
const MEMORY = `--data=${CAP_MB * 1e6}`

/** The words to run a command under. */
export const CAPPED = ['timeout', '--signal=KILL', `${TIME_CAP_MS / 1000}`, 'prlimit', MEMORY, '--core=0']

/** It holds for the processes that this one starts from now on, too. */
export const capMemory = (pid) => output('prlimit', ['--pid', `${pid}`, MEMORY, '--core=0'])

/** Returns the text of an answer, and how long it took. */
export async function timed(ask) {
  const start = performance.now()
  const silence = setTimeout(TIME_CAP_MS, 'No answer in time', { ref: false })
  const text = await Promise.race([ask(), silence])
  return { text, ms: performance.now() - start }
}
