import type { UserApi } from '#client/apis/user-api'
import { boundKeys } from '#client/workflows/bindings'
import { formatViolations } from '#profile/schemas/format-checks'
import { unknownParameters } from '#profile/schemas/unknown-parameters'
import { enforcedSchemas, type ParameterValidator, validatorFor } from '#profile/schemas/validation'
import { describeError, errorCode, UserError } from '#runtime/errors'
import { isBlank } from '#types/common'
import type { ReleaseSchemas } from '#types/release'
import type { ServiceView } from '#types/service'
import { placeholderWarnings } from '../parameters/placeholders.ts'
import { note } from '../terminal/output.ts'
import type { PlanStep } from './plan.ts'
import type { ServiceSpec } from './service-file.ts'

interface ParameterRules {
  schemas: ReleaseSchemas
  validate: ParameterValidator | undefined
}

async function fetchRules(master: UserApi, { release, type, shared }: ServiceSpec['request']): Promise<ParameterRules> {
  try {
    const schemas = await master.release(release)
    return { schemas, validate: await validatorFor(enforcedSchemas(schemas), type, shared) }
  } catch (error) {
    if (errorCode(error) !== 'NO_RELEASE') throw error
    note(`Warning: ${describeError(error)} Its services will wait for it.`)
    return { schemas: { types: [], documents: {} }, validate: undefined }
  }
}

/** Refuses the whole plan if the master or a node would refuse one of its steps, and warns of likely mistakes. */
export async function validatePlan(
  master: UserApi,
  steps: readonly PlanStep[],
  current: ReadonlyMap<string, ServiceView | undefined>,
): Promise<void> {
  const { role } = await master.me()
  const usesSecrets = steps.some(({ spec }) => Object.keys(spec.request.secrets).length > 0)
  const secretNames = usesSecrets ? (await master.secrets()).map(({ name }) => name) : []
  const rulesByKind = new Map<string, ParameterRules>()

  async function rulesOf(request: ServiceSpec['request']): Promise<ParameterRules> {
    const kind = JSON.stringify([request.release, request.type, request.shared])
    const rules = rulesByKind.get(kind) ?? (await fetchRules(master, request))
    rulesByKind.set(kind, rules)
    return rules
  }

  async function errorsOf({ action, spec: { title, request }, differences }: PlanStep): Promise<string[]> {
    if (action === 'refuse') return differences.map(({ field, from }) => `"${field}" is ${from}, and cannot change.`)
    if (action !== 'create' && action !== 'update') return []
    if (action === 'create' && isBlank(title)) return ['A title must not be blank.']
    const opens = differences.some(({ field, to }) => field === 'open' && to === 'true')
    if (opens && role !== 'admin') return ['Only an administrator can open a service to other users.']
    const bound = boundKeys(request)
    if (request.shared && bound.length > 0) return ['A shared instance takes neither secrets nor links.']
    const { schemas, validate } = await rulesOf(request)
    const badFormats = formatViolations(schemas, request, request.parameters, current.get(title)?.parameters)
    const violations = (validate?.(request.parameters).violations ?? []).filter(({ key }) => !bound.includes(key))
    const missing = Object.values(request.secrets).filter((name) => !secretNames.includes(name))
    return [
      ...[...badFormats, ...violations].map(({ text }) => text),
      ...missing.map((name) => `There is no secret ${JSON.stringify(name)}. "slapstack secret set" stores one.`),
    ]
  }

  async function warningsOf({ request }: ServiceSpec): Promise<string[]> {
    if (request.state === 'destroyed') return []
    const { schemas } = await rulesOf(request)
    const given = { ...request.secrets, ...request.links, ...request.parameters }
    return [...unknownParameters(schemas, request, given), ...placeholderWarnings(request)]
  }

  const lines: string[] = []
  for (const step of steps) {
    const { title } = step.spec
    const errors = await errorsOf(step)
    lines.push(...errors.map((error) => `${title}: ${error}`))
    for (const warning of await warningsOf(step.spec))
      if (!errors.includes(warning)) note(`Warning: ${title}: ${warning}`)
  }
  if (lines.length === 0) return
  throw new UserError({
    code: 'PLAN_REFUSED',
    message: `${lines.join('\n')}\nNothing was changed.`,
    remedy: 'Correct the file and try again.',
  })
}
