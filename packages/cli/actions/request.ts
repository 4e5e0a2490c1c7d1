import { type Bindings, boundKeys, withoutNeedlessBindings } from '#client/workflows/bindings'
import { withParameters } from '#client/workflows/parameters'
import { UserError } from '#runtime/errors'
import { withoutEmpty } from '#runtime/maps'
import { LIMIT_NAMES, withLimits } from '#types/limit-text'
import type { LimitName } from '#types/limits'
import type { ServiceView, State } from '#types/service'
import { gatherParameters, parsePairs } from '../parameters/pairs.ts'
import { warnOfParameters } from '../parameters/schema-warnings.ts'
import { note } from '../terminal/output.ts'
import type { CommandContext } from './context.ts'
import { showChangedService } from './services.ts'

interface SettingFlags extends Partial<Record<LimitName, string>> {
  secret?: string[]
  link?: string[]
}

interface RequestFlags extends SettingFlags {
  type?: string
  shared?: boolean
  state?: State
  param?: string[]
  paramFile?: string
  sla?: string[]
}

function parseBindings({ secret, link }: SettingFlags): Bindings {
  return { secrets: parsePairs('--secret', secret), links: parsePairs('--link', link) }
}

function hasLimitFlags(flags: SettingFlags): boolean {
  return LIMIT_NAMES.some((name) => flags[name] !== undefined)
}

/** The text of a service shows these warnings itself. */
function noteWarnings({ flags }: CommandContext, { warnings = [] }: ServiceView): void {
  if (flags.json) for (const warning of warnings) note(`Warning: ${warning}`)
}

export async function requestServiceCommand(
  context: CommandContext<RequestFlags>,
  title: string,
  release: string,
): Promise<void> {
  const { master, flags } = context
  const { type, shared, state, param, paramFile, sla } = flags
  const parameters = await gatherParameters(param, paramFile)
  const { secrets, links } = parseBindings(flags)
  const bindings = { secrets: withoutEmpty(secrets), links: withoutEmpty(links) }
  // A request that names no limit leaves them as they are, so that a forgotten flag does not set a service loose.
  const limits = hasLimitFlags(flags) ? withLimits({}, flags) : undefined
  const wanted = { release, type, shared, state, parameters, sla: parsePairs('--sla', sla), limits, ...bindings }
  let service = await master.requestService(title, withoutNeedlessBindings(wanted))
  // The master keeps the bindings if a request leaves them out, but this command replaces them all.
  if (service.state !== 'destroyed' && boundKeys(service).length > boundKeys(bindings).length)
    service = await master.requestService(title, wanted)
  await warnOfParameters(master, service, parameters)
  noteWarnings(context, service)
  await showChangedService(context, service)
}

export async function setParametersCommand(
  context: CommandContext<SettingFlags>,
  title: string,
  ...pairs: string[]
): Promise<void> {
  const { master, flags } = context
  const changed = parsePairs('parameter', pairs)
  const bindings = parseBindings(flags)
  if (pairs.length + boundKeys(bindings).length === 0 && !hasLimitFlags(flags)) {
    const remedy = 'Give KEY=VALUE, --secret KEY=NAME, --link KEY=TITLE or a limit such as --memory 1G.'
    throw new UserError({ code: 'NO_CHANGE', message: 'There is nothing to set.', remedy })
  }
  const current = await master.service(title)
  const limits = hasLimitFlags(flags) ? withLimits(current.limits ?? {}, flags) : undefined
  const service = await master.requestService(title, { ...withParameters(current, changed, bindings), limits })
  await warnOfParameters(master, service, withoutEmpty(changed))
  noteWarnings(context, service)
  await showChangedService(context, service)
}
