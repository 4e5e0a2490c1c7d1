import type { TextMap } from '#types/common'
import { FOLLOW_KEYS } from '#types/failover'
import type { Change } from '../store/change.ts'
import { findService, INSTANCE_COLUMNS, revise } from '../store/instances.ts'
import type { Instance, MasterDatabase } from '../store/tables.ts'
import { decodeMap } from '../store/text-maps.ts'

/** Returns a shared instance's parameters as its host gets them, with the `url` of the service that it follows. */
export async function withFollowedUrl(db: MasterDatabase, owner: string, parameters: TextMap): Promise<TextMap> {
  const title = parameters[FOLLOW_KEYS.service]
  if (!title) return parameters
  const published = decodeMap((await findService(db, owner, title))?.connection ?? '{}')
  const key = parameters[FOLLOW_KEYS.key] || 'url'
  return { ...parameters, url: (Object.hasOwn(published, key) && published[key]) || '' }
}

/**
 * Has the shared instances that follow a service deployed again. Call it when what that title publishes has changed.
 */
export async function reviseFollowers(change: Change, { owner, title, parent }: Instance): Promise<void> {
  if (parent) return
  const query = change.db.selectFrom('instances').select(INSTANCE_COLUMNS)
  const followers = await query.where('owner', '=', owner).where('follows', '=', title).execute()
  for (const follower of followers) await revise(change, follower)
}
