import { processesIn, run } from '#test/processes'
import { cpuMs, elapsedMs, peakMemoryMb } from './measure.ts'

const SAMPLE_MS = 250
/**
 * This module prints the peak memory at exit. getrusage will not do, since a process inherits its parent's peak there.
 */
const PRINT_PEAK = `data:text/javascript,import { readFileSync, writeSync } from 'node:fs'
  process.on('exit', () => writeSync(2, readFileSync('/proc/self/status', 'utf8').match(/VmHWM.*/)[0]))`.replace(
  '\n',
  ';',
)

const totalCpuMs = (pids) => pids.map(cpuMs).reduce((sum, { own, children }) => sum + own + children, 0)

function peakUnlessEnded(pid) {
  try {
    return peakMemoryMb(pid)
  } catch {
    return 0
  }
}

/**
 * Returns the CPU time that running processes and their children spend on `work`, and the highest peak memory of any
 * one of them since its start. Short-lived processes count towards the peak if they work in `folder`.
 */
export async function costOf({ pids, folder }, work) {
  let peakMb = 0
  function sample() {
    const others = folder ? processesIn(folder).map(({ pid }) => pid) : []
    peakMb = Math.max(peakMb, ...[...pids, ...others].map(peakUnlessEnded))
  }
  const before = totalCpuMs(pids)
  const sampling = setInterval(sample, SAMPLE_MS)
  const ms = await elapsedMs(work).finally(() => clearInterval(sampling))
  sample()
  return { ms, cpuMs: totalCpuMs(pids) - before, peakMb }
}

/** Runs a Node.js program to its end, wrapped in the command `prefix`. A program that is killed has no `peakMb`. */
export async function costOfProgram(parameters, { prefix = [], ...options } = {}) {
  const [command, ...words] = [...prefix, process.execPath, '--import', PRINT_PEAK, ...parameters]
  const [start, before] = [performance.now(), cpuMs(process.pid).children]
  const { status, stdout, stderr } = await run(command, words, options)
  const [log, peakKb] = stderr.split('VmHWM:')
  const cost = { ms: performance.now() - start, cpuMs: cpuMs(process.pid).children - before }
  return { status, stdout, log, ...cost, peakMb: peakKb && Number.parseInt(peakKb, 10) * 0.001024 }
}
