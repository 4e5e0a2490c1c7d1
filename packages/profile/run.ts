import { dirname } from 'node:path'
import { describeError, UserError } from '#runtime/errors'
import type { HostedAnswer, InstanceDetail } from '#types/instance'
import type { RunOrder, RunResult } from '#types/profile-run'
import type { ReleaseSchemas } from '#types/release'
import { runProfile, type Setting } from './engine.ts'
import { listExecutables } from './executables.ts'
import { givenSections, type InstanceOrder, needsKey } from './given.ts'
import { enforced, guestJudges, type Judge, judgeFor } from './judge.ts'
import { instanceProfileIn, resolveLocation } from './locations.ts'
import type { InstanceLink } from './recipe.ts'
import { schemaFile, schemasBeside } from './schemas.ts'

/** What a profile needs of the agent, or of a check that stands in for it. */
export interface Helper
  extends Pick<InstanceLink, 'request' | 'onTypes' | 'standIn'>,
    Pick<Setting, 'log' | 'rehearsal'> {
  certify(): Promise<void>
}

export async function build(order: RunOrder, { log, rehearsal }: Helper): Promise<RunResult> {
  const { directory } = order
  const location = resolveLocation(order.profile, directory)
  await runProfile(location, { directory, given: givenSections(order), log, rehearsal })
  await schemaFile(directory).write(await schemasBeside(location), { mode: 0o644 })
  if (!(await instanceProfileIn(directory))) {
    throw new Error(
      `${order.profile} wrote no instance.cfg. Give it a part that writes that file into the buildout directory.`,
    )
  }
  return { outcome: 'done', message: '', executables: [], publication: {} }
}

function problemsOf(judge: Judge | undefined, { parameters }: Pick<InstanceDetail, 'parameters'>): string {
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
  const problems = problemsOf(await judgeFor(schemas, detail.type, false), detail)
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
