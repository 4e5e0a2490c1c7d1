import { identifyCaller } from '../store/callers.ts'
import type { Snapshot } from '../store/change.ts'
import { findInstance } from '../store/instances.ts'

/**
 * Says whether a key may read the caller's metrics. Administrators may read all, and users those of their instances.
 */
export async function isMonitor({ db, now, caller }: Snapshot, key: string): Promise<boolean> {
  const holder = await identifyCaller(db, key, now, 'any')
  if (!holder) return false
  return holder.role === 'admin' || holder.id === (await findInstance(db, caller.id))?.owner
}
