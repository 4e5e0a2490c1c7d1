import { basename, join } from 'node:path'
import { builtinDirectory } from '#runtime/installation'
import { runOrFail } from '#runtime/programs'

/** Runs a release's exporter or importer, in a way that notices a failure inside a shell's pipe. */
export async function runScript(path: string, limits: { timeoutMs: number; signal: AbortSignal }): Promise<void> {
  await runOrFail(basename(path), ['bash', join(builtinDirectory, 'stack', 'resilient', 'strict.sh'), path], limits)
}
