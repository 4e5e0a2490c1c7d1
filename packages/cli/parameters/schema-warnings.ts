import type { UserApi } from '#client/apis/user-api'
import { boundKeys } from '#client/workflows/bindings'
import { unknownParameters } from '#profile/schemas/unknown-parameters'
import { enforcedSchemas, validatorFor } from '#profile/schemas/validation'
import { describeError, errorCode } from '#runtime/errors'
import type { TextMap } from '#types/common'
import type { ServiceView } from '#types/service'
import { note } from '../terminal/output.ts'

async function warningsOf(master: UserApi, service: ServiceView, given: TextMap): Promise<string[]> {
  const schemas = await master.release(service.release)
  const validate = await validatorFor(enforcedSchemas(schemas), service.type, service.shared)
  const bound = boundKeys(service)
  // Only the master knows the values of bound parameters.
  const violations = (validate?.(service.parameters).violations ?? []).filter(({ key }) => !bound.includes(key))
  const unknown = unknownParameters(schemas, service, { ...service.secrets, ...service.links, ...given })
  return [...new Set([...unknown, ...violations.map(({ text }) => text)])]
}

/** Warns of the parameters that a service was just given and that its release will ignore or reject. */
export async function warnOfParameters(master: UserApi, service: ServiceView, given: TextMap): Promise<void> {
  if (service.state === 'destroyed') return
  try {
    for (const warning of await warningsOf(master, service, given)) note(`Warning: ${warning}`)
  } catch (error) {
    // The change is stored, so the command must not fail now.
    const consequence = errorCode(error) === 'NO_RELEASE' ? 'The service waits for it.' : 'No parameter was checked.'
    note(`Warning: ${describeError(error)} ${consequence}`)
  }
}
