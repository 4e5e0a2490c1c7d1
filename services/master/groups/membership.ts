import type { ReplicaDeclaration } from '#types/failover'
import { quoted, refused } from '../errors.ts'
import type { Change } from '../store/change.ts'
import { findInstance, updateInstance } from '../store/instances.ts'
import type { Instance } from '../store/tables.ts'
import { type Group, groupId, newGroup, withoutMember } from './group.ts'
import { readFailoverPolicy } from './policy.ts'
import { findGroup, saveGroup } from './storage.ts'

async function withActive(change: Change, group: Group, child: Instance, replica: ReplicaDeclaration): Promise<Group> {
  const takesDefault = group.epoch === 0 && replica['replication-default'] ? true : group.takesDefault
  const replication = replica.replication?.trim() || (takesDefault && replica['replication-default']) || ''
  const policy = readFailoverPolicy({ ...replica, replication })
  if (group.active === child.guid) return { ...group, policy }
  if (group.frozen.includes(child.guid) || (group.active && (await findInstance(change.db, group.active)))) {
    const message = `${quoted(child.title)} cannot be the active instance of ${quoted(group.name)}: that is ${group.active}.`
    throw refused('GROUP_HAS_ACTIVE', message, 'Move it with "slapstack takeover" or "slapstack switchover".')
  }
  return { ...group, policy, takesDefault, active: child.guid, epoch: group.epoch + 1, agreed: 0 }
}

/** Gives a child the role that its parent has declared for it. */
export async function joinGroup<Row extends Instance>(
  change: Change,
  child: Row,
  replica: ReplicaDeclaration,
): Promise<Row> {
  const names = {
    id: groupId(child.parent ?? '', replica.group),
    name: replica.group,
    root: child.root,
    parent: child.parent ?? '',
  }
  if (child.replica_group && child.replica_group !== names.id) {
    throw refused('OTHER_GROUP', `${quoted(child.title)} belongs to another replica group.`, 'Use another title.')
  }
  const before = (await findGroup(change.db, names.id)) ?? newGroup(names)
  const slots = replica.role === 'pbs' ? 'servers' : 'standbys'
  if (replica.role !== 'active' && (before.active === child.guid || before.frozen.includes(child.guid))) {
    throw refused(
      'GROUP_HAS_ACTIVE',
      `${quoted(child.title)} is or was active, so it cannot be a standby.`,
      'Use another title.',
    )
  }
  const group =
    replica.role === 'active'
      ? await withActive(change, before, child, replica)
      : { ...before, [slots]: { ...withoutMember(before[slots], child.guid), [replica.number]: child.guid } }
  if (JSON.stringify(group) !== JSON.stringify(before)) await saveGroup(change, before, group)
  return child.replica_group === names.id ? child : updateInstance(change, child, { replica_group: names.id })
}

/** Takes a standby or a PBS out of its group. The active instance stays, so that it keeps its fence while it exists. */
export async function leaveGroup(change: Change, { guid, replica_group: id }: Instance): Promise<void> {
  const group = await findGroup(change.db, id)
  if (!group || group.active === guid) return
  const { standbys, servers } = group
  await saveGroup(change, group, {
    ...group,
    standbys: withoutMember(standbys, guid),
    servers: withoutMember(servers, guid),
  })
}

/** Removes the last traces of a deleted instance. A group is deleted with its root, or with its last member. */
export async function forgetMember(change: Change, { guid, root, replica_group: id }: Instance): Promise<void> {
  const { db } = change
  await db.deleteFrom('groups').where('root', '=', guid).execute()
  if (!id) return
  const members = db.selectFrom('instances').select('guid').where('root', '=', root).where('replica_group', '=', id)
  if (!(await members.limit(1).executeTakeFirst())) await db.deleteFrom('groups').where('id', '=', id).execute()
  const group = await findGroup(db, id)
  if (!group) return
  await saveGroup(change, group, {
    ...group,
    frozen: group.frozen.filter((one) => one !== guid),
    replaced: group.replaced.filter((one) => one.guid !== guid),
    down: group.down.filter((one) => one !== guid),
    diverged: group.diverged?.filter((one) => one !== guid),
    urls: withoutMember(group.urls, guid),
    computers: withoutMember(group.computers, guid),
    reports: withoutMember(group.reports, guid),
  })
}

/** Notes whether a member's computer is down, since a member there protects nothing. */
export async function setMemberDown(
  change: Change,
  { guid, replica_group: id }: Instance,
  isDown: boolean,
): Promise<void> {
  const group = await findGroup(change.db, id)
  if (!group || group.down.includes(guid) === isDown) return
  const down = isDown ? [...group.down, guid] : group.down.filter((one) => one !== guid)
  await saveGroup(change, group, { ...group, down })
}
