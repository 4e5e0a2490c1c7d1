import { type Bindings, boundKeys, withoutNeedlessBindings } from '#client/workflows/bindings'
import { withParameters } from '#client/workflows/parameters'
import { UserError } from '#runtime/errors'
import { withoutEmpty } from '#runtime/maps'
import type { State } from '#types/service'
import { gatherParameters, parsePairs } from '../parameters/pairs.ts'
import { warnOfParameters } from '../parameters/schema-warnings.ts'
import type { CommandContext } from './context.ts'
import { showChangedService } from './services.ts'

interface BindingFlags {
  secret?: string[]
  link?: string[]
}

interface RequestFlags extends BindingFlags {
  type?: string
  shared?: boolean
  state?: State
  param?: string[]
  paramFile?: string
  sla?: string[]
}

function parseBindings({ secret, link }: BindingFlags): Bindings {
  return { secrets: parsePairs('--secret', secret), links: parsePairs('--link', link) }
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
  const wanted = { release, type, shared, state, parameters, sla: parsePairs('--sla', sla), ...bindings }
  let service = await master.requestService(title, withoutNeedlessBindings(wanted))
  // The master keeps the bindings if a request leaves them out, but this command replaces them all.
  if (service.state !== 'destroyed' && boundKeys(service).length > boundKeys(bindings).length)
    service = await master.requestService(title, wanted)
  await warnOfParameters(master, service, parameters)
  await showChangedService(context, service)
}

export async function setParametersCommand(
  context: CommandContext<BindingFlags>,
  title: string,
  ...pairs: string[]
): Promise<void> {
  const { master, flags } = context
  const changed = parsePairs('parameter', pairs)
  const bindings = parseBindings(flags)
  if (pairs.length + boundKeys(bindings).length === 0) {
    const remedy = 'Give KEY=VALUE, --secret KEY=NAME or --link KEY=TITLE.'
    throw new UserError({ code: 'NO_CHANGE', message: 'There is nothing to set.', remedy })
  }
  const service = await master.requestService(title, withParameters(await master.service(title), changed, bindings))
  await warnOfParameters(master, service, withoutEmpty(changed))
  await showChangedService(context, service)
}
