import { UserError } from '#runtime/errors'
import type { TextMap } from '#types/common'
import { type Caller, mayRead, maySpeakFor } from './callers.ts'
import type { Change } from './store.ts'
import type { Database, InstanceRow } from './tables.ts'

export function encodeMap(map: TextMap = {}): string {
  const sorted = Object.entries(map).sort(([a], [b]) => (a < b ? -1 : 1))
  return JSON.stringify(Object.fromEntries(sorted))
}

export function decodeMap(text: string): TextMap {
  return JSON.parse(text)
}

export function findInstance(db: Database, guid: string): Promise<InstanceRow | undefined> {
  return db.selectFrom('instances').selectAll().where('guid', '=', guid).executeTakeFirst()
}

/** A caller cannot tell an instance that is not theirs from one that does not exist. */
function noInstance(guid: string): UserError {
  return new UserError({ code: 'NO_INSTANCE', status: 404, message: `You have no instance ${guid}.` })
}

export async function readableInstance(db: Database, caller: Caller, guid: string): Promise<InstanceRow> {
  const instance = await findInstance(db, guid)
  if (instance && (await mayRead(db, caller, instance))) return instance
  throw noInstance(guid)
}

export async function ownInstance(db: Database, caller: Caller, guid: string): Promise<InstanceRow> {
  const instance = await findInstance(db, guid)
  if (instance && maySpeakFor(caller, instance)) return instance
  throw noInstance(guid)
}

export function findService(db: Database, owner: string, title: string): Promise<InstanceRow | undefined> {
  return db
    .selectFrom('instances')
    .selectAll()
    .where('owner', '=', owner)
    .where('title', '=', title)
    .where('parent', 'is', null)
    .where('state', '!=', 'destroyed')
    .executeTakeFirst()
}

export async function ownService(db: Database, caller: Caller, title: string): Promise<InstanceRow> {
  const root = await findService(db, caller.id, title)
  if (root) return root
  throw new UserError({
    code: 'NO_SERVICE',
    status: 404,
    message: `You have no service titled ${JSON.stringify(title)}.`,
    remedy: '"slapstack list" shows your services.',
  })
}

/** Oldest first, so the root leads. */
export function treeOf(db: Database, root: string): Promise<InstanceRow[]> {
  return db.selectFrom('instances').selectAll().where('root', '=', root).orderBy('number').execute()
}

export async function updateInstance(
  change: Change,
  instance: InstanceRow,
  fields: Partial<InstanceRow>,
): Promise<InstanceRow> {
  await change.db.updateTable('instances').set(fields).where('guid', '=', instance.guid).execute()
  return { ...instance, ...fields }
}

/** Has an instance deployed again. */
export async function bang(change: Change, guid: string | null): Promise<void> {
  if (!guid) return
  const banged = await change.db
    .updateTable('instances')
    .set({ revision: await change.revision() })
    .where('guid', '=', guid)
    .returning('computer')
    .executeTakeFirst()
  change.wake(banged?.computer ?? null)
}

/** Changes what is wanted of an instance, and tells whoever deploys it: its computer, or its host. */
export async function revise(
  change: Change,
  instance: InstanceRow,
  fields: Partial<InstanceRow>,
): Promise<InstanceRow> {
  const revised = await updateInstance(change, instance, { ...fields, revision: await change.revision() })
  change.wake(revised.computer)
  await bang(change, revised.host)
  return revised
}
