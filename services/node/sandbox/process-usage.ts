import { allPids, readProcessFile } from './processes.ts'

/** Linux reports times in /proc in hundredths of a second on every architecture. */
const TICKS_PER_SECOND = 100

export interface ProcessSample {
  pid: number
  parent: number
  threads: number
  /** The processor time of the process, and of the children that it has collected. */
  cpuSeconds: number
}

/** By the id of a process, its children. */
export type ProcessTree = Map<number, ProcessSample[]>

/** Reads only the file "stat". Reading a command line can block for as long as its process waits for memory. */
export function readProcessTree(): ProcessTree {
  const tree: ProcessTree = new Map()
  for (const pid of allPids()) {
    const fields = readProcessFile(pid, 'stat')
      ?.replace(/^.*\) /s, '')
      .split(' ')
      .map(Number)
    if (!fields) continue
    const { 1: parent = 0, 17: threads = 1 } = fields
    const ticks = fields.slice(11, 15).reduce((sum, count) => sum + count, 0)
    const siblings = tree.get(parent) ?? []
    siblings.push({ pid, parent, threads, cpuSeconds: ticks / TICKS_PER_SECOND })
    tree.set(parent, siblings)
  }
  return tree
}

export function descendantsOf(pids: readonly number[], tree: ProcessTree): ProcessSample[] {
  const found = new Set(pids.flatMap((pid) => tree.get(pid) ?? []))
  // The loop also visits what it adds.
  for (const { pid } of found) for (const child of tree.get(pid) ?? []) found.add(child)
  return [...found]
}

/** Estimates the memory of processes that have no cgroup. They are taken to share one piece of shared memory. */
export function estimateMemory(processes: readonly ProcessSample[]): number {
  let own = 0
  let shared = 0
  for (const { pid } of processes) {
    const status = readProcessFile(pid, 'status') ?? ''
    own += Number(/^RssAnon:\s+(\d+)/m.exec(status)?.[1] ?? 0)
    shared = Math.max(shared, Number(/^RssShmem:\s+(\d+)/m.exec(status)?.[1] ?? 0))
  }
  return (own + shared) * 1024
}
