import { readdir, stat, utimes } from 'node:fs/promises'
import { join } from 'node:path'
import { runOrFail } from '#runtime/system/programs'
import { SECOND, sleep } from '#runtime/time'
import { STEP_LIMIT_MS } from '#types/resilience'

/** The file system's clock moves in ticks of up to 10 ms. */
const TICK_MS = 15

async function backdate(path: string): Promise<void> {
  const { atime, mtimeMs } = await stat(path)
  await utimes(path, atime, new Date(mtimeMs - 2 * SECOND))
}

/**
 * Whether the work changed anything in the folder. The top folders are backdated first: an rsync that finds nothing
 * else to do sets their times right, and so shows that it ran.
 */
export async function leavesTraces(folder: string, work: () => Promise<void>): Promise<boolean> {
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
