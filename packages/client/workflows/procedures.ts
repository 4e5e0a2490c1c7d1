import type { TextMap } from '#types/common'
import type { GroupView } from '#types/failover'
import type { InstanceRequest, ServiceView } from '#types/service'
import type { UserApi } from '../apis/user-api.ts'
import { type Patience, waitUntilClear } from './waiting.ts'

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

/** Waits for the new active instance alone, since the service's other instances may lie on a lost computer. */
export function waitForActive(
  master: UserApi,
  title: string,
  { active }: GroupView,
  waitOptions: Patience,
): Promise<void> {
  return waitUntilClear(async () => {
    const instance = (await master.service(title)).instances.find(({ guid }) => guid === active)
    if (instance?.status === 'ok') return undefined
    return { reason: `${instance?.title}: ${instance?.message}`, failing: instance?.status === 'error' }
  }, waitOptions)
}
