import { allPids, endProcesses, findProcess, type Process, readProcessFile } from '../sandbox/processes.ts'
import type { Layout } from '../state/layout.ts'

interface Seen extends Process {
  isKeeper: boolean
  isMarked: boolean
}

function look(pid: number, prefix: string): Seen[] {
  const found = findProcess(pid)
  const [command, environment] = [readProcessFile(pid, 'cmdline'), readProcessFile(pid, 'environ')]
  if (!found || command === undefined || environment === undefined) return []
  const isKeeper = command.includes(`keeper.py\0${prefix}`)
  return [{ ...found, isKeeper, isMarked: environment.includes(`SLAPSTACK_KEPT_AS=${prefix}`) }]
}

/** What a partition's keepers have started: all below them, and all that bears their mark or lies below that. */
function keptProcesses(prefix: string): Process[] {
  const all = new Map(
    allPids()
      .flatMap((pid) => look(pid, prefix))
      .map((seen) => [seen.pid, seen]),
  )
  function isKept({ isMarked, parent }: Seen): boolean {
    const above = all.get(parent)
    return isMarked || (above !== undefined && (above.isKeeper || isKept(above)))
  }
  return [...all.values()].filter(isKept)
}

/** For a node whose partitions have no users of their own. It needs neither the keepers nor supervisord to be awake. */
export function endKeptProcesses(layout: Layout, partition: string): Promise<void> {
  const prefix = layout.path('supervisor', 'kept', `${partition}.`)
  return endProcesses(() => keptProcesses(prefix))
}
