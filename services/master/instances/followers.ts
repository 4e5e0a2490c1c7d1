import type { TextMap } from '#types/common'
import { FOLLOW_KEYS } from '#types/failover'
import type { HostedView } from '#types/instance'
import { endpointOf, publishedValue } from '../bindings/endpoints.ts'
import { refreshLinksTo } from '../bindings/link-targets.ts'
import type { Change } from '../store/change.ts'
import { findInstance, findService, followersOf, revise } from '../store/instances.ts'
import { masked } from '../store/placeholders.ts'
import type { Instance, MasterDatabase } from '../store/tables.ts'

/**
 * Returns a shared instance's parameters as its host gets them, with the `url` of the service that it follows. The
 * standbys of that service let the host follow a promotion by itself.
 */
export async function withFollowedUrl(
  db: MasterDatabase,
  owner: string,
  parameters: TextMap,
): Promise<Pick<HostedView, 'parameters' | 'standbys' | 'address'>> {
  const title = parameters[FOLLOW_KEYS.service]
  if (!title) return { parameters }
  const root = await findService(db, owner, title)
  const url = (root && publishedValue(root, parameters[FOLLOW_KEYS.key] || 'url').value) ?? ''
  const { address, standbys = [] } = (root && (await endpointOf(db, root.guid, url))) ?? {}
  return { parameters: { ...parameters, url: masked(url) }, address, ...(standbys.length > 0 && { standbys }) }
}

/**
 * Tells the sites that follow a service, and the services that link to it. Call it when what a root publishes has
 * changed, or when a member of a replica group has come or gone.
 */
export async function reviseDependants(change: Change, instance: Instance): Promise<void> {
  if (instance.parent && !instance.replica_group) return
  const root = instance.parent ? await findInstance(change.db, instance.root) : instance
  if (!root) return
  for (const follower of await followersOf(change.db, root)) await revise(change, follower)
  await refreshLinksTo(change, root.owner, root.title)
}
