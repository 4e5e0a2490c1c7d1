import { UserError } from '#runtime/errors'
import { prepared } from '#runtime/prepared'
import type { Quota, Usage } from '#types/identity'
import type { Change } from './change.ts'
import type { Database, Member, UserRow } from './tables.ts'

export const DEFAULT_QUOTA: Quota = { instances: 100, shared: 1000, bytes: 8 * 1024 * 1024 }
export const NO_QUOTA: Quota = { instances: null, shared: null, bytes: null }

const UNITS: Record<keyof Usage, string> = {
  instances: 'instances',
  shared: 'shared instances',
  bytes: 'bytes of parameters',
}

export function quotaOf(user: UserRow): Quota {
  return { instances: user.max_instances, shared: user.max_shared, bytes: user.max_bytes }
}

export function usageOf({ shared, bytes }: Member, sign: 1 | -1): Usage {
  return { instances: shared ? 0 : sign, shared: shared ? sign : 0, bytes: sign * bytes }
}

const addUsage = prepared((db: Database, { owner, ...added }: Usage & { owner: string }) =>
  db
    .updateTable('users')
    .set((row) => ({
      instances: row('instances', '+', added.instances),
      shared: row('shared', '+', added.shared),
      bytes: row('bytes', '+', added.bytes),
    }))
    .where('id', '=', owner)
    .returningAll(),
)

/** Only growth is refused, so that a user who is over a lowered quota can still change and destroy. */
export async function charge(change: Change, owner: string, added: Usage): Promise<void> {
  const [user] = await addUsage(change.db, { owner, ...added })
  if (!user) throw new Error(`The owner ${owner} does not exist`)
  const quota = quotaOf(user)
  for (const kind of ['instances', 'shared', 'bytes'] as const) {
    if (added[kind] <= 0 || user[kind] <= (quota[kind] ?? Number.POSITIVE_INFINITY)) continue
    throw new UserError({
      code: 'QUOTA_EXCEEDED',
      status: 403,
      message: `${user.name} would have ${user[kind]} ${UNITS[kind]}, and the quota is ${quota[kind]}. Nothing was changed.`,
      remedy: 'Destroy something, or have an administrator raise it with "slapstack user set".',
    })
  }
}
