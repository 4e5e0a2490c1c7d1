import type { TextMap } from '#types/common'
import type { InstanceRequest, ServiceView } from '#types/service'

/**
 * Returns a request that changes some parameters and keeps the others, since a request replaces them all. An empty
 * value removes its parameter.
 */
export function withParameters(service: ServiceView, changed: TextMap): InstanceRequest {
  const { release, type, shared, state, sla } = service
  const entries = Object.entries({ ...service.parameters, ...changed })
  const parameters = Object.fromEntries(entries.filter(([key, value]) => value !== '' || !Object.hasOwn(changed, key)))
  return { release, type, shared, state, sla, parameters }
}
