import { memberUrl, parseMember } from '#client/apis/member'
import { httpsUrl } from '#runtime/system/address'
import { isoTime } from '#runtime/time'
import { MEMBER_KEYS, type StandbyReport } from '#types/backup'
import type { TextMap } from '#types/common'
import type { ReplicaDeclaration } from '#types/failover'
import { partitionOf } from '../computers/partitions.ts'
import { quoted, refused } from '../errors.ts'
import { reportText } from '../instances/status.ts'
import type { Change } from '../store/change.ts'
import { record } from '../store/events.ts'
import { about, findMember, redeploy, updateInstance } from '../store/instances.ts'
import { type Database, flag, type Member } from '../store/tables.ts'
import {
  type Group,
  groupId,
  membersOf,
  newGroup,
  numberOf,
  readPolicy,
  termsOf,
  wiringOf,
  withCurrentTerms,
  without,
} from './group.ts'
import { countPulse } from './lease-counters.ts'
import { isProtected, risksOf } from './protection.ts'
import { findGroup } from './storage.ts'

const DECISIONS_KEPT = 20

function isFirstExportDue({ exportedIn, epoch, operation, isUnsure, urls, active }: Group): boolean {
  return exportedIn < epoch && !operation && !isUnsure && Boolean(urls[active ?? ''])
}

/** Stores a group, and has each member deployed again whose peers or terms have changed. */
export async function saveGroup(change: Change, before: Group, changed: Group): Promise<Group> {
  const group = withCurrentTerms(changed)
  const columns = {
    state: JSON.stringify(group),
    lease_ms: group.terms.leaseMs,
    operation: group.operation?.number ?? null,
    watched: flag(group.terms.leaseMs || group.operation),
    unsure: flag(group.isUnsure),
    at_risk: flag(risksOf(group).length),
    first_export: isFirstExportDue(group) ? group.active : null,
  }
  await change.db
    .insertInto('groups')
    .values({ id: group.id, root: group.root, grants: 0, servings: 0, beats: 0, ...columns })
    .onConflict((conflict) => conflict.column('id').doUpdateSet(columns))
    .execute()
  if (before.operation?.number !== group.operation?.number) await countPulse(change.db, group.id, { beats: 1 })
  const viewOf = (one: Group, guid: string): string => JSON.stringify([wiringOf(one, guid), termsOf(one, guid)])
  for (const guid of new Set([...membersOf(before), ...membersOf(group)])) {
    if (viewOf(before, guid) !== viewOf(group, guid)) await redeploy(change, guid)
  }
  return group
}

/** Returns the group with the decision in it. One that only repeats the last, but for its figures, replaces that. */
export async function withDecision(change: Change, group: Group, text: string): Promise<Group> {
  const gist = (words = ''): string => words.replace(/\d[\d\w]*/g, '')
  const isRepeat = text.startsWith('Refused') && gist(group.decisions.at(-1)?.text) === gist(text)
  const root = await findMember(change.db, group.root)
  if (root && !isRepeat) await record(change, 'group.decided', about(root), text)
  const earlier = isRepeat ? group.decisions.slice(0, -1) : group.decisions
  return { ...group, decisions: [...earlier, { at: isoTime(change.now), text }].slice(-DECISIONS_KEPT) }
}

async function asActive(change: Change, group: Group, child: Member, replica: ReplicaDeclaration): Promise<Group> {
  const policy = readPolicy(replica)
  if (group.active === child.guid) return { ...group, policy }
  if (group.frozen.includes(child.guid) || (group.active && (await findMember(change.db, group.active)))) {
    const message = `${quoted(child.title)} cannot be the active instance of ${quoted(group.name)}: that is ${group.active}.`
    throw refused('GROUP_HAS_ACTIVE', message, 'Move it with "slapstack takeover" or "slapstack switchover".')
  }
  return { ...group, policy, active: child.guid, epoch: group.epoch + 1, agreed: 0 }
}

export async function joinGroup<Row extends Member>(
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
      ? await asActive(change, before, child, replica)
      : { ...before, [slots]: { ...without(before[slots], child.guid), [replica.number]: child.guid } }
  if (JSON.stringify(group) !== JSON.stringify(before)) await saveGroup(change, before, group)
  return child.replica_group === names.id ? child : updateInstance(change, child, { replica_group: names.id })
}

/** The active instance stays, so that it keeps its fence for as long as it exists. */
export async function leaveGroup(change: Change, { guid, replica_group: id }: Member): Promise<void> {
  const group = await findGroup(change.db, id)
  if (!group || group.active === guid) return
  const { standbys, servers } = group
  await saveGroup(change, group, { ...group, standbys: without(standbys, guid), servers: without(servers, guid) })
}

/** A group goes with its root, or with its last member. */
export async function forgetMember(change: Change, { guid, root, replica_group: id }: Member): Promise<void> {
  const { db } = change
  await db.deleteFrom('groups').where('root', '=', guid).execute()
  if (!id) return
  const members = db.selectFrom('instances').select('guid').where('root', '=', root).where('replica_group', '=', id)
  if (!(await members.limit(1).executeTakeFirst())) await db.deleteFrom('groups').where('id', '=', id).execute()
  const group = await findGroup(db, id)
  if (!group) return
  const frozen = group.frozen.filter((one) => one !== guid)
  const [urls, computers] = [without(group.urls, guid), without(group.computers, guid)]
  await saveGroup(change, group, { ...group, frozen, urls, computers, reports: without(group.reports, guid) })
}

/** Only the port is taken from what a member published, so that a tenant cannot point the master or an agent elsewhere. */
export async function checkedUrl(
  db: Database,
  member: Member,
  published: string | undefined,
): Promise<string | undefined> {
  const address = (await partitionOf(db, member))?.address
  if (!published || !address) return undefined
  const port = Number(new URL(parseMember(published).url).port)
  return memberUrl({ guid: member.guid, url: httpsUrl({ host: address, port }) })
}

/** Notes where a member runs and listens. Returns false if what it publishes is out of date, and must be ignored. */
export async function hearMember(change: Change, member: Member, revision: number, values: TextMap): Promise<boolean> {
  const group = await findGroup(change.db, member.replica_group)
  if (!group || group.frozen.includes(member.guid)) return true
  if (group.active === member.guid && (group.operation?.isHiding || revision < group.publishesFrom)) return false
  const published = Object.values(MEMBER_KEYS).flatMap((key) => values[key] ?? [])
  const url = await checkedUrl(change.db, member, published[0])
  const { guid, computer } = member
  if (url && computer && (url !== group.urls[guid] || computer !== group.computers[guid])) {
    const [urls, computers] = [
      { ...group.urls, [guid]: url },
      { ...group.computers, [guid]: computer },
    ]
    await saveGroup(change, group, { ...group, urls, computers })
  }
  return true
}

/** Notes which backup a standby holds. The report of any other instance means nothing. */
export async function hearStandby(change: Change, standby: Member, report: StandbyReport): Promise<void> {
  const before = await findGroup(change.db, standby.replica_group)
  if (!before || !numberOf(before.standbys, standby.guid)) return
  const known = before.reports[standby.guid]
  const heard = { applied: report.applied, warnings: report.warnings.map(reportText) }
  if (JSON.stringify(known) === JSON.stringify(heard)) return
  const group = await saveGroup(change, before, { ...before, reports: { ...before.reports, [standby.guid]: heard } })
  const isNews = isProtected(before) !== isProtected(group) || `${known?.warnings ?? ''}` !== `${heard.warnings}`
  if (isNews) await record(change, 'instance.reported', about(standby), `holds backup ${heard.applied ?? 'none'}`)
}
