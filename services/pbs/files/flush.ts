import { runOrFail } from '#runtime/system/programs'
import { STEP_LIMIT_MS } from '#types/resilience'

/** Flushes the whole file system of a path, since an fsync for each file of a tree would take minutes. */
export async function flushFileSystem(path: string, signal?: AbortSignal): Promise<void> {
  await runOrFail('sync', ['sync', '--file-system', path], { timeoutMs: STEP_LIMIT_MS, signal })
}
