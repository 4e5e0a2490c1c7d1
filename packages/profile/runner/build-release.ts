import type { RunInput, RunResult } from '#types/profile-run'
import { instanceProfileIn, resolveLocation } from '../buildout/locations.ts'
import { MissingInstanceProfile } from '../errors.ts'
import { schemaFile, schemasBeside } from '../schemas/release-schemas.ts'
import { runProfile } from './engine.ts'
import type { RunnerHooks } from './hooks.ts'
import { makeBuildoutFolders, predefinedSections } from './predefined-sections.ts'

const MAX_WARNINGS = 5

/** Runs a release's software.cfg, and stores its schemas. The result's message holds the first warnings. */
export async function buildRelease(input: RunInput, hooks: RunnerHooks): Promise<RunResult> {
  const { directory } = input
  const location = resolveLocation(input.profile, directory)
  const warnings: string[] = []
  function warn(sentence: string): void {
    warnings.push(`Warning: ${sentence}`)
    hooks.warn?.(sentence)
  }
  const beforeUse = (section: string, option?: string): Promise<void> => makeBuildoutFolders(input, section, option)
  await runProfile(location, { ...hooks, directory, predefined: predefinedSections(input), warn, beforeUse })
  await schemaFile(directory).write(await schemasBeside(location), { mode: 0o644 })
  if (!(await instanceProfileIn(directory))) {
    throw new MissingInstanceProfile(
      `${input.profile} wrote no instance.cfg. Give it a part that writes that file into the buildout directory.`,
    )
  }
  return { outcome: 'done', message: warnings.slice(0, MAX_WARNINGS).join('\n'), executables: [], publication: {} }
}
