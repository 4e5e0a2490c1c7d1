import { withParameters } from '#client/workflows/parameters'
import { withoutEmpty } from '#runtime/maps'
import type { State } from '#types/service'
import { gatherParameters, parsePairs } from '../parameters/pairs.ts'
import { warnOfParameters } from '../parameters/schema-warnings.ts'
import type { CommandContext } from './context.ts'
import { showChangedService } from './services.ts'

interface RequestFlags {
  type?: string
  shared?: boolean
  state?: State
  param?: string[]
  paramFile?: string
  sla?: string[]
}

export async function requestServiceCommand(
  context: CommandContext<RequestFlags>,
  title: string,
  release: string,
): Promise<void> {
  const { type, shared, state, param, paramFile, sla } = context.flags
  const parameters = await gatherParameters(param, paramFile)
  const wanted = { release, type, shared, state, parameters, sla: parsePairs('--sla', sla) }
  const service = await context.master.requestService(title, wanted)
  await warnOfParameters(context.master, service, parameters)
  await showChangedService(context, service)
}

export async function setParametersCommand(context: CommandContext, title: string, ...pairs: string[]): Promise<void> {
  const { master } = context
  const changed = parsePairs('parameter', pairs)
  const service = await master.requestService(title, withParameters(await master.service(title), changed))
  await warnOfParameters(master, service, withoutEmpty(changed))
  await showChangedService(context, service)
}
