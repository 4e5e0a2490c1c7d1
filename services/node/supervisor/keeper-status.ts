import { type FSWatcher, watch } from 'node:fs'
import { mkdir, readdir, rm } from 'node:fs/promises'
import { join } from 'node:path'
import { readIfExists } from '#runtime/system/files'
import type { Layout } from '../state/layout.ts'

/** What keeper.py says of the executable that it runs. Times are the clock's, in milliseconds. */
export interface KeptStatus {
  running: boolean
  since: number
  /** In a row, each after less than a minute. */
  exits: number
  exitedAt: number
  /** Follows the service's name in a sentence. */
  cause: string
}

/** A change that lies in the future shows that the clock was set back, and must not stay recent until then. */
export function timeSinceChange({ since }: KeptStatus): number {
  return Math.abs(Date.now() - since)
}

export function statusFile(layout: Layout, program: string): string {
  return layout.path('supervisor', 'kept', `${program}.json`)
}

/** Undefined until its keeper has started it. */
export async function readStatus(layout: Layout, program: string): Promise<KeptStatus | undefined> {
  const text = await readIfExists(statusFile(layout, program))
  return text ? JSON.parse(text) : undefined
}

async function removeWhere(layout: Layout, matches: (name: string) => boolean): Promise<void> {
  const folder = layout.path('supervisor', 'kept')
  await mkdir(folder, { recursive: true })
  for (const name of await readdir(folder)) if (matches(name)) await rm(join(folder, name), { force: true })
}

/** After a reboot they would tell of processes that are gone. The locks stay, since an old keeper may still be ending. */
export async function forgetStatuses(layout: Layout): Promise<void> {
  await removeWhere(layout, (name) => name.endsWith('.json'))
}

export async function forgetKeepers(layout: Layout, partition: string): Promise<void> {
  await removeWhere(layout, (name) => name.startsWith(`${partition}.`))
}

/** Tells of each start and exit, by partition. */
export function watchStatuses(layout: Layout, onChange: (partition: string) => void): FSWatcher {
  return watch(layout.path('supervisor', 'kept'), (_event, name) => {
    if (name?.endsWith('.json')) onChange(name.slice(0, name.indexOf('.')))
  })
}
