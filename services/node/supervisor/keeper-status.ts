import { type FSWatcher, watch } from 'node:fs'
import { mkdir, readdir, rm } from 'node:fs/promises'
import { join } from 'node:path'
import { readIfExists } from '#runtime/system/files'
import type { NodeLayout } from '../state/layout.ts'

/** The status file that keeper.py writes about its executable. Times are in milliseconds since 1970. */
export interface KeeperStatus {
  running: boolean
  since: number
  /** The number of exits in a row. It starts again from one when a run has lasted more than a minute. */
  exits: number
  exitedAt: number
  /** How the last run ended, in words that follow the service's name in a sentence. */
  cause: string
}

/** A change that lies in the future shows that the clock was set back, and must not stay recent until then. */
export function timeSinceChange({ since }: KeeperStatus): number {
  return Math.abs(Date.now() - since)
}

export function statusFile(layout: NodeLayout, program: string): string {
  return layout.path('supervisor', 'kept', `${program}.json`)
}

/** Returns undefined until the keeper has started the program. */
export async function readStatus(layout: NodeLayout, program: string): Promise<KeeperStatus | undefined> {
  const text = await readIfExists(statusFile(layout, program))
  return text ? JSON.parse(text) : undefined
}

async function removeWhere(layout: NodeLayout, matches: (name: string) => boolean): Promise<void> {
  const folder = layout.path('supervisor', 'kept')
  await mkdir(folder, { recursive: true })
  for (const name of await readdir(folder)) if (matches(name)) await rm(join(folder, name), { force: true })
}

/**
 * Deletes the status files, which after a reboot would describe processes that are gone. The locks stay, because an old
 * keeper may still be ending.
 */
export async function forgetStatuses(layout: NodeLayout): Promise<void> {
  await removeWhere(layout, (name) => name.endsWith('.json'))
}

export async function forgetKeepers(layout: NodeLayout, partition: string): Promise<void> {
  await removeWhere(layout, (name) => name.startsWith(`${partition}.`))
}

/** Calls `onChange` with the partition's id whenever one of its executables starts or exits. */
export function watchStatuses(layout: NodeLayout, onChange: (partition: string) => void): FSWatcher {
  return watch(layout.path('supervisor', 'kept'), (_event, name) => {
    if (name?.endsWith('.json')) onChange(name.slice(0, name.indexOf('.')))
  })
}
