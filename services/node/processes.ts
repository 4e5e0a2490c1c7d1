import { readdirSync, readFileSync } from 'node:fs'

/** An id alone does not name a process, since the kernel gives it out again. */
export interface Process {
  pid: number
  parent: number
  /** In ticks since the boot. */
  startedAt: string
}

export function allPids(): number[] {
  return readdirSync('/proc')
    .filter((name) => /^\d+$/.test(name))
    .map(Number)
}

/** A file of its folder in /proc. Undefined if it has ended, or is another user's. */
export function readProcessFile(pid: number, name: 'stat' | 'environ' | 'cmdline'): string | undefined {
  try {
    return readFileSync(`/proc/${pid}/${name}`, 'utf8')
  } catch {
    return undefined
  }
}

/** One that has ended but that nobody has collected counts as gone. */
export function findProcess(pid: number): Process | undefined {
  const afterName = readProcessFile(pid, 'stat')?.replace(/^.*\) /s, '') ?? ''
  const { 0: state, 1: parent, 19: startedAt } = afterName.split(' ')
  return startedAt && state !== 'Z' ? { pid, parent: Number(parent), startedAt } : undefined
}

export function isAlive(known: Process | undefined): boolean {
  return known !== undefined && findProcess(known.pid)?.startedAt === known.startedAt
}
