import { readdirSync, readFileSync } from 'node:fs'
import { errorCode } from '#runtime/errors'
import { sleep } from '#runtime/time'
import type { Layout } from './layout.ts'

interface Seen {
  pid: number
  parent: number
  isKeeper: boolean
  isMarked: boolean
}

export function allPids(): string[] {
  return readdirSync('/proc').filter((name) => /^\d+$/.test(name))
}

function look(pid: string, prefix: string): Seen[] {
  const read = (name: string): string => readFileSync(`/proc/${pid}/${name}`, 'utf8')
  try {
    const [state, parent] = read('stat')
      .replace(/^.*\) /s, '')
      .split(' ')
    if (state === 'Z') return []
    const isMarked = read('environ').includes(`SLAPSTACK_KEPT_AS=${prefix}`)
    return [
      {
        pid: Number(pid),
        parent: Number(parent),
        isKeeper: read('cmdline').includes(`keeper.py\0${prefix}`),
        isMarked,
      },
    ]
  } catch {
    // It has ended, or is another user's.
    return []
  }
}

/** What a partition's keepers have started: all below them, and all that bears their mark or lies below that. */
function keptProcesses(prefix: string): number[] {
  const all = new Map(
    allPids()
      .flatMap((pid) => look(pid, prefix))
      .map((seen) => [seen.pid, seen]),
  )
  function isKept({ isMarked, parent }: Seen): boolean {
    const above = all.get(parent)
    return isMarked || (above !== undefined && (above.isKeeper || isKept(above)))
  }
  return [...all.values()].filter(isKept).map(({ pid }) => pid)
}

/** For a node whose partitions have no users of their own. It needs neither the keepers nor supervisord to be awake. */
export async function endKeptProcesses(layout: Layout, partition: string): Promise<void> {
  const prefix = layout.path('supervisor', 'kept', `${partition}.`)
  for (let pids = keptProcesses(prefix); pids.length > 0; pids = keptProcesses(prefix)) {
    for (const pid of pids) {
      try {
        process.kill(pid, 'SIGKILL')
      } catch (error) {
        if (errorCode(error) !== 'ESRCH') throw error
      }
    }
    await sleep(10)
  }
}
