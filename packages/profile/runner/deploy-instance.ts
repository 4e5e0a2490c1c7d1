import { dirname } from 'node:path'
import { describeError, UserError } from '#runtime/errors'
import type { HostedAnswer, InstanceDetail } from '#types/instance'
import type { RunOrder, RunResult } from '#types/profile-run'
import type { ReleaseSchemas } from '#types/release'
import { instanceProfileIn, resolveLocation } from '../buildout/locations.ts'
import type { InstanceLink } from '../recipes/recipe.ts'
import { schemaFile, schemasBeside } from '../schemas/load.ts'
import { enforced, guestJudges, type ParameterValidator, validatorFor } from '../schemas/validation.ts'
import { runProfile, type Setting } from './engine.ts'
import { listExecutables } from './executables.ts'
import { givenSections, type InstanceOrder, makeGivenFolders, needsKey } from './predefined-sections.ts'

const MAX_WARNINGS = 5

/** What a profile needs of the agent, or of a check that stands in for it. */
export interface Helper
  extends Pick<InstanceLink, 'request' | 'onTypes' | 'standIn'>,
    Pick<Setting, 'log' | 'warn' | 'rehearsal'> {
  certify(): Promise<void>
}

/** The message of its result holds the first warnings. */
export async function build(order: RunOrder, helper: Helper): Promise<RunResult> {
  const { directory } = order
  const location = resolveLocation(order.profile, directory)
  const warnings: string[] = []
  function warn(sentence: string): void {
    warnings.push(`Warning: ${sentence}`)
    helper.warn?.(sentence)
  }
  const beforeUse = (section: string, option?: string): Promise<void> => makeGivenFolders(order, section, option)
  await runProfile(location, { ...helper, directory, given: givenSections(order), warn, beforeUse })
  await schemaFile(directory).write(await schemasBeside(location), { mode: 0o644 })
  if (!(await instanceProfileIn(directory))) {
    throw new Error(
      `${order.profile} wrote no instance.cfg. Give it a part that writes that file into the buildout directory.`,
    )
  }
  return { outcome: 'done', message: warnings.slice(0, MAX_WARNINGS).join('\n'), executables: [], publication: {} }
}

function problemsOf(judge: ParameterValidator | undefined, { parameters }: Pick<InstanceDetail, 'parameters'>): string {
  try {
    return (judge?.(parameters).flaws ?? []).map(({ text }) => text).join(' ')
  } catch (error) {
    return describeError(error)
  }
}

/** A shared instance that breaks its schema is rejected, and the profile never sees it. */
async function rejectedGuests({ hosted }: InstanceDetail, schemas: ReleaseSchemas): Promise<HostedAnswer[]> {
  const judges = await guestJudges(schemas, hosted)
  const answers = hosted.map((guest) => ({
    guid: guest.guid,
    connection: {},
    error: problemsOf(judges.get(guest.type), guest),
  }))
  return answers.filter(({ error }) => error)
}

export async function deploy(order: RunOrder, { detail }: InstanceOrder, helper: Helper): Promise<RunResult> {
  const { directory, profile } = order
  const schemas = enforced((await schemaFile(dirname(profile)).read()) ?? { types: [], documents: {} })
  const problems = problemsOf(await validatorFor(schemas, detail.type, false), detail)
  if (problems) throw new UserError({ code: 'BAD_PARAMETERS', message: problems, remedy: 'Correct the request.' })
  const rejected = await rejectedGuests(detail, schemas)
  const rejectedGuids = new Set(rejected.map(({ guid }) => guid))

  const children = new Set<string>()
  const link: InstanceLink = {
    detail: { ...detail, hosted: detail.hosted.filter(({ guid }) => !rejectedGuids.has(guid)) },
    publication: {},
    onTypes: helper.onTypes,
    standIn: helper.standIn,
    request(title, request) {
      children.add(title)
      return helper.request(title, request)
    },
  }
  let certified: Promise<void> | undefined
  async function beforeUse(section: string, option?: string): Promise<void> {
    await makeGivenFolders(order, section, option)
    if (!needsKey(section, option)) return
    certified ??= helper.certify()
    await certified
  }
  const waitingFor = await runProfile(profile, { ...helper, directory, given: givenSections(order), link, beforeUse })

  const { publication } = link
  if (rejected.length > 0) publication.hosted = [...(publication.hosted ?? []), ...rejected]
  // A run that waits has not come to all its requests.
  if (waitingFor.length === 0) publication.children = [...children]
  return {
    outcome: waitingFor.length > 0 ? 'waiting' : 'done',
    message: waitingFor.join(' '),
    executables: helper.rehearsal?.runCommands === false ? [] : await listExecutables(directory),
    publication,
  }
}
