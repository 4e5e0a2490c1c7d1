import { memberUrl, parseMember } from '#client/apis/member'
import { httpsUrl } from '#runtime/system/address'
import { MEMBER_KEYS, type StandbyReport } from '#types/backup'
import type { TextMap } from '#types/common'
import type { Change } from '../store/change.ts'
import { recordEvent } from '../store/events.ts'
import { instanceSubject } from '../store/instances.ts'
import { partitionOf } from '../store/partitions.ts'
import { storableText } from '../store/report-text.ts'
import type { Instance, MasterDatabase } from '../store/tables.ts'
import { slotOf } from './group.ts'
import { isProtected } from './protection.ts'
import { findGroup, saveGroup } from './storage.ts'

/**
 * Returns a member's URL. Only the port is taken from what the member published, so that a tenant cannot point the
 * master or an agent at another address.
 */
export async function trustedMemberUrl(
  db: MasterDatabase,
  member: Instance,
  published: string | undefined,
): Promise<string | undefined> {
  const address = (await partitionOf(db, member))?.address
  if (!published || !address) return undefined
  const port = Number(new URL(parseMember(published).url).port)
  return memberUrl({ guid: member.guid, url: httpsUrl({ host: address, port }) })
}

/**
 * Records where a member runs and listens. Returns false if its published values are out of date and must be ignored.
 */
export async function recordMemberAddress(
  change: Change,
  member: Instance,
  revision: number,
  values: TextMap,
): Promise<boolean> {
  const group = await findGroup(change.db, member.replica_group)
  if (!group || group.frozen.includes(member.guid)) return true
  if (group.active === member.guid && (group.operation?.isHiding || revision < group.publishesFrom)) return false
  const published = Object.values(MEMBER_KEYS).flatMap((key) => values[key] ?? [])
  const url = await trustedMemberUrl(change.db, member, published[0])
  const { guid, computer } = member
  if (url && computer && (url !== group.urls[guid] || computer !== group.computers[guid])) {
    const urls = { ...group.urls, [guid]: url }
    const computers = { ...group.computers, [guid]: computer }
    await saveGroup(change, group, { ...group, urls, computers })
  }
  return true
}

/** Records which backup a standby holds. A report from any other instance is ignored. */
export async function recordStandbyReport(change: Change, standby: Instance, report: StandbyReport): Promise<void> {
  const before = await findGroup(change.db, standby.replica_group)
  if (!before || !slotOf(before.standbys, standby.guid)) return
  const known = before.reports[standby.guid]
  const reported = { applied: report.applied, warnings: report.warnings.map(storableText) }
  if (JSON.stringify(known) === JSON.stringify(reported)) return
  const group = await saveGroup(change, before, { ...before, reports: { ...before.reports, [standby.guid]: reported } })
  const isNews = isProtected(before) !== isProtected(group) || `${known?.warnings ?? ''}` !== `${reported.warnings}`
  if (isNews)
    await recordEvent(
      change,
      'instance.reported',
      instanceSubject(standby),
      `holds backup ${reported.applied ?? 'none'}`,
    )
}
