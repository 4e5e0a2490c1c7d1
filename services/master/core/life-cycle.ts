import { UserError } from '#runtime/errors'
import type { State } from '#types/service'
import { allocateWaiting } from './allocation.ts'
import type { Caller } from './callers.ts'
import { bang, ownInstance, revise, treeOf } from './instances.ts'
import type { Change } from './store.ts'
import type { InstanceRow } from './tables.ts'

async function forget(change: Change, { guid }: InstanceRow): Promise<void> {
  await change.db.deleteFrom('instances').where('guid', '=', guid).execute()
  await change.db.deleteFrom('certificates').where('holder', '=', guid).execute()
}

/** The shared instances of a host that goes away wait for another, and what it published for them is void. */
async function releaseHosted(change: Change, host: InstanceRow): Promise<void> {
  const { numUpdatedRows } = await change.db
    .updateTable('instances')
    .set({ host: null, computer: null, partition: null, connection: '{}', reported_revision: null })
    .where('host', '=', host.guid)
    .executeTakeFirstOrThrow()
  if (numUpdatedRows > 0n) await allocateWaiting(change, { shared: true })
}

/** An instance that holds a partition lives on until its computer has wiped it. */
export async function destroyInstance(change: Change, instance: InstanceRow): Promise<InstanceRow> {
  if (instance.shared || !instance.computer) {
    await forget(change, instance)
    await bang(change, instance.host)
    return { ...instance, state: 'destroyed' }
  }
  const destroyed = await revise(change, instance, { state: 'destroyed' })
  await releaseHosted(change, instance)
  return destroyed
}

/** Stopping and destroying reach the whole tree. Starting changes the root, whose profile then starts its children. */
export async function setTreeState(change: Change, root: InstanceRow, state: State): Promise<InstanceRow> {
  if (root.state === state) return root
  const affected = state === 'started' ? [root] : await treeOf(change.db, root.guid)
  // Children go first, so that nothing is attached to an instance that is about to go.
  for (const instance of affected.reverse()) {
    if (instance.state === 'destroyed' || instance.state === state) continue
    if (state === 'destroyed') await destroyInstance(change, instance)
    else await revise(change, instance, { state })
  }
  return { ...root, state, revision: await change.revision() }
}

export async function confirmDestroyed(change: Change, caller: Caller, guid: string): Promise<void> {
  const instance = await ownInstance(change.db, caller, guid)
  if (instance.state !== 'destroyed') {
    throw new UserError({ code: 'NOT_DESTROYED', status: 409, message: `Nobody asked to destroy ${guid}.` })
  }
  await change.db
    .updateTable('partitions')
    .set({ instance: null })
    .where('computer', '=', instance.computer)
    .where('id', '=', instance.partition)
    .execute()
  await forget(change, instance)
  await allocateWaiting(change, { shared: false })
}
