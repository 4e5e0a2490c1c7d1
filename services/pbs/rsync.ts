import { runOrFail } from '#runtime/system/programs'
import { STEP_LIMIT_MS } from '#types/resilience'

/** One call for a whole tree, where an fsync for each file would take minutes. */
export async function flushFileSystem(path: string, signal?: AbortSignal): Promise<void> {
  await runOrFail('sync', ['sync', '--file-system', path], { timeoutMs: STEP_LIMIT_MS, signal })
}
