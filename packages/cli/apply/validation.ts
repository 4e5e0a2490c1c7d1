import type { UserApi } from '#client/apis/user-api'
import { formatViolations } from '#profile/schemas/format-checks'
import { unknownParameters } from '#profile/schemas/unknown-parameters'
import { enforcedSchemas, type ParameterValidator, validatorFor } from '#profile/schemas/validation'
import { describeError, errorCode, UserError } from '#runtime/errors'
import { isBlank } from '#types/common'
import type { ReleaseSchemas } from '#types/release'
import type { ServiceView } from '#types/service'
import { placeholderWarnings } from '../parameters/placeholders.ts'
import { note } from '../terminal/output.ts'
import type { Step } from './plan.ts'
import type { Wish } from './service-file.ts'

interface Rules {
  schemas: ReleaseSchemas
  judge: ParameterValidator | undefined
}

async function fetchRules(master: UserApi, { release, type, shared }: Wish['request']): Promise<Rules> {
  try {
    const schemas = await master.release(release)
    return { schemas, judge: await validatorFor(enforcedSchemas(schemas), type, shared) }
  } catch (error) {
    if (errorCode(error) !== 'NO_RELEASE') throw error
    note(`Warning: ${describeError(error)} Its services will wait for it.`)
    return { schemas: { types: [], documents: {} }, judge: undefined }
  }
}

/** Refuses the whole plan for what the master or a node would refuse halfway through it, and warns of likely slips. */
export async function vet(
  master: UserApi,
  steps: readonly Step[],
  present: ReadonlyMap<string, ServiceView | undefined>,
): Promise<void> {
  const { role } = await master.me()
  const known = new Map<string, Rules>()

  async function rulesOf(request: Wish['request']): Promise<Rules> {
    const kind = JSON.stringify([request.release, request.type, request.shared])
    const rules = known.get(kind) ?? (await fetchRules(master, request))
    known.set(kind, rules)
    return rules
  }

  async function flawsOf({ action, wish: { title, request }, differences }: Step): Promise<string[]> {
    if (action === 'refuse') return differences.map(({ field, from }) => `"${field}" is ${from}, and cannot change.`)
    if (action !== 'create' && action !== 'update') return []
    if (action === 'create' && isBlank(title)) return ['A title must not be blank.']
    const opens = differences.some(({ field, to }) => field === 'open' && to === 'true')
    if (opens && role !== 'admin') return ['Only an administrator can open a service to other users.']
    const { schemas, judge } = await rulesOf(request)
    const unusable = formatViolations(schemas, request, request.parameters, present.get(title)?.parameters)
    return [...unusable, ...(judge?.(request.parameters).violations ?? [])].map(({ text }) => text)
  }

  async function warningsOf({ request }: Wish): Promise<string[]> {
    if (request.state === 'destroyed') return []
    const { schemas } = await rulesOf(request)
    return [...unknownParameters(schemas, request, request.parameters), ...placeholderWarnings(request)]
  }

  const lines: string[] = []
  for (const step of steps) {
    const { title } = step.wish
    const flaws = await flawsOf(step)
    lines.push(...flaws.map((flaw) => `${title}: ${flaw}`))
    for (const warning of await warningsOf(step.wish))
      if (!flaws.includes(warning)) note(`Warning: ${title}: ${warning}`)
  }
  if (lines.length === 0) return
  throw new UserError({
    code: 'PLAN_REFUSED',
    message: `${lines.join('\n')}\nNothing was changed.`,
    remedy: 'Correct the file and try again.',
  })
}
