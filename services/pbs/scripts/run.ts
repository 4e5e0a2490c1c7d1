import { rm } from 'node:fs/promises'
import { basename, join, resolve } from 'node:path'
import { builtinDirectory } from '#runtime/installation'
import { runOrFail } from '#runtime/system/programs'
import type { RunLimits } from '../limits.ts'
import { readWarnings, WARNINGS_VARIABLE } from './warnings.ts'

/**
 * Runs a release's exporter or importer, in a way that notices a failure inside a shell's pipe. Returns the script's
 * warnings, which pass through a file in `stateDirectory`.
 */
export async function runReleaseScript(
  path: string,
  stateDirectory: string,
  limits: RunLimits,
  parameters: string[] = [],
): Promise<string[]> {
  const warningsFile = resolve(stateDirectory, 'warnings')
  await rm(warningsFile, { force: true })
  const env = { ...process.env, [WARNINGS_VARIABLE]: warningsFile }
  const strict = join(builtinDirectory, 'stack', 'resilient', 'strict.sh')
  await runOrFail(basename(path), ['bash', strict, path, ...parameters], { ...limits, env })
  return readWarnings(warningsFile)
}
