import { dirname } from 'node:path'
import { describeError, UserError } from '#runtime/errors'
import type { HostedAnswer, InstanceDetail } from '#types/instance'
import type { RunInput, RunResult } from '#types/profile-run'
import type { ReleaseSchemas } from '#types/release'
import type { InstanceContext } from '../recipes/recipe.ts'
import { schemaFile } from '../schemas/release-schemas.ts'
import {
  enforcedSchemas,
  type ParameterValidator,
  sharedInstanceValidators,
  validatorFor,
} from '../schemas/validation.ts'
import { declarationOf } from './declaration.ts'
import { runProfile } from './engine.ts'
import { listExecutables } from './executables.ts'
import type { RunnerHooks } from './hooks.ts'
import { restoreKeptFiles } from './kept-files.ts'
import { type InstanceInput, makeBuildoutFolders, needsKey, predefinedSections } from './predefined-sections.ts'

function problemsOf(
  validator: ParameterValidator | undefined,
  { parameters }: Pick<InstanceDetail, 'parameters'>,
): string {
  try {
    return (validator?.(parameters).violations ?? []).map(({ text }) => text).join(' ')
  } catch (error) {
    return describeError(error)
  }
}

/** A shared instance that breaks its schema is rejected, and the profile never sees it. */
async function rejectInvalidSharedInstances(
  { hosted }: InstanceDetail,
  schemas: ReleaseSchemas,
): Promise<HostedAnswer[]> {
  const validators = await sharedInstanceValidators(schemas, hosted)
  const answers = hosted.map((shared) => ({
    guid: shared.guid,
    connection: {},
    error: problemsOf(validators.get(shared.type), shared),
  }))
  return answers.filter(({ error }) => error)
}

/** Validates an instance's parameters, runs its profile, and returns what the agent must run and publish. */
export async function deployInstance(
  input: RunInput,
  { detail, keptFiles }: InstanceInput,
  hooks: RunnerHooks,
): Promise<RunResult> {
  const { directory, profile } = input
  if (keptFiles) await restoreKeptFiles(directory, keptFiles)
  const schemas = enforcedSchemas((await schemaFile(dirname(profile)).read()) ?? { types: [], documents: {} })
  const problems = problemsOf(await validatorFor(schemas, detail.type, false), detail)
  if (problems) throw new UserError({ code: 'BAD_PARAMETERS', message: problems, remedy: 'Correct the request.' })
  const rejected = await rejectInvalidSharedInstances(detail, schemas)
  const rejectedGuids = new Set(rejected.map(({ guid }) => guid))

  const children = new Set<string>()
  const instance: InstanceContext = {
    detail: { ...detail, hosted: detail.hosted.filter(({ guid }) => !rejectedGuids.has(guid)) },
    publication: {},
    auxiliary: new Map(),
    traits: { runsCommands: false, keptPaths: new Set() },
    onTypes: hooks.onTypes,
    placeholder: hooks.placeholder,
    request(title, request) {
      children.add(title)
      return hooks.request(title, request)
    },
  }
  let certified: Promise<void> | undefined
  async function beforeUse(section: string, option?: string): Promise<void> {
    await makeBuildoutFolders(input, section, option)
    if (!needsKey(section, option)) return
    certified ??= hooks.certify()
    await certified
  }
  const waitingFor = await runProfile(profile, {
    ...hooks,
    directory,
    predefined: predefinedSections(input),
    instance,
    beforeUse,
  })

  const { publication } = instance
  if (rejected.length > 0) publication.hosted = [...(publication.hosted ?? []), ...rejected]
  const executables = hooks.dryRun?.runCommands === false ? [] : await listExecutables(input, instance.auxiliary)
  // A run that waits has not reached all its requests, so its list of children would be incomplete.
  if (waitingFor.length === 0) {
    publication.children = [...children]
    const observed = { hasChildren: children.size > 0, hasExecutables: executables.length > 0 }
    publication.declaration = await declarationOf(directory, instance, observed)
  }
  return {
    outcome: waitingFor.length > 0 ? 'waiting' : 'done',
    message: waitingFor.join(' '),
    executables,
    publication,
  }
}
