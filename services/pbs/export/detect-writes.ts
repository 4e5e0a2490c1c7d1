import { readdir, stat, utimes } from 'node:fs/promises'
import { join } from 'node:path'
import { runOrFail } from '#runtime/system/programs'
import { SECOND, sleep } from '#runtime/time'
import { STEP_LIMIT_MS } from '#types/resilience'
import { TICK_MS } from '../files/stamps.ts'

async function backdate(path: string): Promise<void> {
  const { atime, mtimeMs } = await stat(path)
  await utimes(path, atime, new Date(mtimeMs - 2 * SECOND))
}

/**
 * Runs `work`, and returns whether it changed anything in the folder. The top folders are backdated first: an rsync
 * that finds nothing else to do corrects their times, and so shows that it ran.
 */
export async function detectWrites(folder: string, work: () => Promise<void>): Promise<boolean> {
  const entries = await readdir(folder, { withFileTypes: true })
  const isNamedAsText = (name: string): boolean => !name.includes('\ufffd')
  for (const entry of entries)
    if (entry.isDirectory() && isNamedAsText(entry.name)) await backdate(join(folder, entry.name))
  await backdate(folder)
  const start = ((await stat(folder)).ctimeMs + 1) / SECOND
  await sleep(TICK_MS)
  await work()
  const search = ['find', `${folder}/`, '-newerct', `@${start.toFixed(3)}`, '-print', '-quit'] as const
  return (await runOrFail('find', search, { capture: true, timeoutMs: STEP_LIMIT_MS })) !== ''
}
