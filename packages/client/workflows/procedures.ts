import type { TextMap } from '#types/common'
import type { GroupView } from '#types/failover'
import type { InstanceRequest, ServiceView } from '#types/service'
import type { UserApi } from '../apis/user-api.ts'
import { type Patience, waitUntilClear } from './waiting.ts'

/** A request replaces all parameters, so this one starts from those that the service has. An empty value removes one. */
export function withParameters(service: ServiceView, changed: TextMap): InstanceRequest {
  const { release, type, shared, state, sla } = service
  const entries = Object.entries({ ...service.parameters, ...changed })
  const parameters = Object.fromEntries(entries.filter(([key, value]) => value !== '' || !Object.hasOwn(changed, key)))
  return { release, type, shared, state, sla, parameters }
}

/** It waits for the new active instance alone, since others may lie on the lost computer. */
export function waitForActive(
  master: UserApi,
  title: string,
  { active }: GroupView,
  patience: Patience,
): Promise<void> {
  return waitUntilClear(async () => {
    const instance = (await master.service(title)).instances.find(({ guid }) => guid === active)
    if (instance?.status === 'ok') return undefined
    return { reason: `${instance?.title}: ${instance?.message}`, failing: instance?.status === 'error' }
  }, patience)
}
