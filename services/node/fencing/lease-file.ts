import { readlinkSync, renameSync, rmSync, symlinkSync } from 'node:fs'
import { readdir } from 'node:fs/promises'
import { errorCode } from '#runtime/errors'
import { unlessMissing } from '#runtime/system/files'
import { SECOND } from '#runtime/time'
import type { NodeLayout } from '../state/layout.ts'

// The lease file is how the agent tells a partition's keepers when its lease ends. It is a symbolic link whose target
// is the deadline, in seconds since the boot, because a link can be replaced even on a full disk. keeper.py derives the
// same path from the name of its status file.

const SUFFIX = '.lease'

function pathOf(layout: NodeLayout, partition: string): string {
  return layout.path('supervisor', 'kept', partition + SUFFIX)
}

/** Returns undefined for a partition that has never needed a lease. */
export function readDeadline(layout: NodeLayout, partition: string): number | undefined {
  try {
    return Number(readlinkSync(pathOf(layout, partition))) * SECOND
  } catch (error) {
    if (errorCode(error) === 'ENOENT') return undefined
    throw error
  }
}

export function writeDeadline(layout: NodeLayout, partition: string, time: number): void {
  const path = pathOf(layout, partition)
  rmSync(`${path}.new`, { force: true })
  symlinkSync(String(time / SECOND), `${path}.new`)
  renameSync(`${path}.new`, path)
}

export function removeDeadline(layout: NodeLayout, partition: string): void {
  rmSync(pathOf(layout, partition), { force: true })
}

/** Ends every lease when nothing runs, as after a reboot. An earlier boot's deadline means nothing on the new clock. */
export async function endAllLeases(layout: NodeLayout): Promise<void> {
  const names = (await unlessMissing(readdir(layout.path('supervisor', 'kept')))) ?? []
  for (const name of names) if (name.endsWith(SUFFIX)) writeDeadline(layout, name.slice(0, -SUFFIX.length), 0)
}
