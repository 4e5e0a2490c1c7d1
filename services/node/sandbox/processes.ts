import { readdirSync, readFileSync } from 'node:fs'
import { errorCode, UserError } from '#runtime/errors'
import { SECOND, sleep } from '#runtime/time'

export const END_LIMIT_MS = 30 * SECOND
const END_POLL_MS = 10

/** A process is identified by its id and its start time, because the kernel reuses ids. */
export interface Process {
  pid: number
  parent: number
  /** The start time is in clock ticks since the boot. */
  startedAt: string
}

export function allPids(): number[] {
  return readdirSync('/proc')
    .filter((name) => /^\d+$/.test(name))
    .map(Number)
}

/**
 * Reads a file in a process's folder in /proc. Returns undefined if the process has ended or the file is unreadable.
 */
export function readProcessFile(pid: number, name: 'stat' | 'status' | 'environ' | 'cmdline'): string | undefined {
  try {
    return readFileSync(`/proc/${pid}/${name}`, 'utf8')
  } catch {
    return undefined
  }
}

/** Returns undefined if the process is gone. A zombie counts as gone once its last thread has ended too. */
export function findProcess(pid: number): Process | undefined {
  const afterName = readProcessFile(pid, 'stat')?.replace(/^.*\) /s, '') ?? ''
  const { 0: state, 1: parent, 17: threads, 19: startedAt } = afterName.split(' ')
  const hasEnded = state === 'Z' && Number(threads) <= 1
  return startedAt && !hasEnded ? { pid, parent: Number(parent), startedAt } : undefined
}

export function isAlive(known: Process | undefined): boolean {
  return known !== undefined && findProcess(known.pid)?.startedAt === known.startedAt
}

/** The owner of the folder in /proc would not do, because a process can make root the owner of its folder. */
function realUserOf(pid: number): number {
  return Number(/^Uid:\s+(\d+)/m.exec(readProcessFile(pid, 'status') ?? '')?.[1])
}

export function processesOfUser(uid: number): Process[] {
  return allPids()
    .filter((pid) => realUserOf(pid) === uid)
    .flatMap((pid) => findProcess(pid) ?? [])
}

function kill(known: Process): void {
  try {
    if (isAlive(known)) process.kill(known.pid, 'SIGKILL')
  } catch (error) {
    if (errorCode(error) !== 'ESRCH') throw error
  }
}

/** Kills what `find` returns until that is nothing. Failover takes success as proof, so a survivor is an error. */
export async function endProcesses(find: () => Process[], limitMs = END_LIMIT_MS): Promise<void> {
  const deadline = performance.now() + limitMs
  for (let left = find(); left.length > 0; left = find()) {
    if (performance.now() > deadline) {
      const pids = left.slice(0, 10).map(({ pid }) => pid)
      throw new UserError({
        code: 'PROCESSES_REMAIN',
        message: `These processes were killed, and have not ended after ${limitMs / SECOND} s: ${pids.join(', ')}.`,
        remedy: 'Check the disks and mounts of this computer, or restart it.',
      })
    }
    for (const one of left) kill(one)
    await sleep(END_POLL_MS)
  }
}
