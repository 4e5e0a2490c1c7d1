import { identify } from '../store/callers.ts'
import type { Snapshot } from '../store/change.ts'
import { findMember } from '../store/instances.ts'

/** Administrators may read all metrics, and a user those of their own instances. */
export async function isMonitor({ db, now, caller }: Snapshot, key: string): Promise<boolean> {
  const holder = await identify(db, key, now, 'any')
  if (!holder) return false
  return holder.role === 'admin' || holder.id === (await findMember(db, caller.id))?.owner
}
