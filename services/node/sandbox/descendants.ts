import type { NodeLayout } from '../state/layout.ts'
import { allPids, endProcesses, findProcess, type Process, readProcessFile } from './processes.ts'

interface InspectedProcess extends Process {
  isKeeper: boolean
  isMarked: boolean
}

function inspect(pid: number, prefix: string): InspectedProcess[] {
  const found = findProcess(pid)
  const command = readProcessFile(pid, 'cmdline')
  const environment = readProcessFile(pid, 'environ')
  if (!found || command === undefined || environment === undefined) return []
  const isKeeper = command.includes(`keeper.py\0${prefix}`)
  return [{ ...found, isKeeper, isMarked: environment.includes(`SLAPSTACK_KEPT_AS=${prefix}`) }]
}

/**
 * Finds the processes that a partition's keepers have started. They are the keepers' descendants, the processes that
 * have a keeper's mark in their environment, and the descendants of those.
 */
function keptProcesses(prefix: string): Process[] {
  const all = new Map(
    allPids()
      .flatMap((pid) => inspect(pid, prefix))
      .map((seen) => [seen.pid, seen]),
  )
  function isKept({ isMarked, parent }: InspectedProcess): boolean {
    const above = all.get(parent)
    return isMarked || (above !== undefined && (above.isKeeper || isKept(above)))
  }
  return [...all.values()].filter(isKept)
}

/**
 * Kills a partition's processes where it has no user of its own. This works while keepers or supervisord are paused.
 */
export function endKeptProcesses(layout: NodeLayout, partition: string): Promise<void> {
  const prefix = layout.path('supervisor', 'kept', `${partition}.`)
  return endProcesses(() => keptProcesses(prefix))
}
