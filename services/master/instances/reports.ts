import { describeError, type UserError } from '#runtime/errors'
import type { HostedAnswer, InstanceReport } from '#types/instance'
import { recordMemberAddress } from '../groups/member-reports.ts'
import type { Change } from '../store/change.ts'
import { requireComputerRow } from '../store/computers.ts'
import { recordEvent } from '../store/events.ts'
import { INSTANCE_COLUMNS, instanceSubject, isLive, redeploy, treeOf, updateInstance } from '../store/instances.ts'
import { storableText } from '../store/report-text.ts'
import type { Instance } from '../store/tables.ts'
import { markUnrequested } from './life-cycle.ts'
import { withLossError } from './lost-data.ts'
import { tryToPublish, withPublished } from './published.ts'
import { type InstanceStatus, overallStatus } from './status.ts'

function unpublishedStatus(refusal: UserError): InstanceStatus {
  return { status: 'error', message: `Its values are not published: ${describeError(refusal)} Then bang it.` }
}

async function storeStatus(
  change: Change,
  instance: Instance,
  revision: number | null,
  found: InstanceStatus,
): Promise<void> {
  const { status } = found
  const fields = { status, message: storableText(found.message), reported_revision: revision, reported_at: change.now }
  await updateInstance(change, instance, fields)
  if (status !== instance.status || revision !== instance.reported_revision || fields.message !== instance.message) {
    await recordEvent(change, 'instance.reported', instanceSubject(instance), status)
  }
}

async function storeHostAnswers(change: Change, host: Instance, answers: HostedAnswer[], upTo: number): Promise<void> {
  for (const { guid, connection, error, tag = null } of answers) {
    const guest = await change.db
      .selectFrom('instances')
      .select([...INSTANCE_COLUMNS, 'connection', 'answer_tag'])
      .where('guid', '=', guid)
      .where('host', '=', host.guid)
      .executeTakeFirst()
    if (!guest || guest.revision > upTo) continue
    const refusal = await tryToPublish(change, guest, connection)
    if (refusal) {
      await storeStatus(change, guest, guest.revision, unpublishedStatus(refusal))
      continue
    }
    if (tag !== guest.answer_tag) await updateInstance(change, guest, { answer_tag: tag })
    if (error !== undefined) await storeStatus(change, guest, guest.revision, { status: 'error', message: error })
    else if (tag) await storeStatus(change, guest, guest.revision, { status: 'ok', message: '' })
    else if (guest.status === 'error') await storeStatus(change, guest, null, { status: 'pending', message: '' })
  }
}

/** A host can make its answers depend on which of its children are healthy. */
async function redeployHostOnHealthChange(change: Change, child: Instance, { status }: InstanceStatus): Promise<void> {
  if (!child.parent || !child.requested || (status === 'ok') === (child.status === 'ok')) return
  const guests = change.db.selectFrom('instances').select('guid').where('host', '=', child.parent)
  if (await guests.limit(1).executeTakeFirst()) await redeploy(change, child.parent)
}

/** Without a final answer, a shared instance is served once the whole tree of its host has settled. It stays so. */
async function markHostedAsServed(change: Change, root: string): Promise<void> {
  const hosts = (await treeOf(change.db, root)).filter((member) => !member.shared && isLive(member))
  if (overallStatus(hosts) !== 'ok') return
  for (const host of hosts) {
    const served = await change.db
      .updateTable('instances')
      .set(({ ref }) => ({ status: 'ok', message: '', reported_revision: ref('revision'), reported_at: change.now }))
      .where('host', '=', host.guid)
      .where((row) => row('reported_revision', 'is distinct from', row.ref('revision')))
      .$if(host.state !== 'started', (query) => query.where('state', '=', 'stopped'))
      .returning(['guid', 'title', 'owner'])
      .execute()
    for (const guest of served) await recordEvent(change, 'instance.reported', instanceSubject(guest), 'ok')
  }
}

/** `titles` are all that a complete run of the parent's profile requested. The others are marked, and run on. */
export async function markDroppedChildren(change: Change, parent: Instance, titles: readonly string[]): Promise<void> {
  const listed = new Set(titles)
  const children = (await treeOf(change.db, parent.root)).filter((member) => member.parent === parent.guid)
  const dropped = children.filter((child) => child.requested && isLive(child) && !listed.has(child.title))
  for (const child of dropped) await markUnrequested(change, child)
  if (dropped.length > 0) await markHostedAsServed(change, parent.root)
}

export async function reportInstance(change: Change, instance: Instance, report: InstanceReport): Promise<void> {
  const { connection, revision } = report
  const isCurrent = connection && (await recordMemberAddress(change, instance, revision, connection))
  const refusal = isCurrent && (await tryToPublish(change, await withPublished(change, instance), connection))
  const standing = await withLossError(change.db, instance, refusal ? unpublishedStatus(refusal) : report)
  await storeStatus(change, instance, revision, standing)
  await redeployHostOnHealthChange(change, instance, standing)
  if (report.hosted) await storeHostAnswers(change, instance, report.hosted, report.revision)
  if (report.children) await markDroppedChildren(change, instance, report.children)
  await markHostedAsServed(change, instance.root)
}

export type StockReport = { state: 'started' | 'stopped' } | { error: string }

/** A stock node does not say which revision it reports on. It cannot be one that it has not fetched. */
export async function reportAsStock(change: Change, instance: Instance, report: StockReport): Promise<void> {
  const { caller, db } = change
  const fetched = caller.role === 'computer' ? (await requireComputerRow(db, caller.id)).fetched_revision : null
  const revision = instance.shared ? instance.revision : Math.min(instance.revision, fetched ?? instance.revision)
  if ('error' in report) return reportInstance(change, instance, { revision, status: 'error', message: report.error })
  if (report.state === instance.state) return reportInstance(change, instance, { revision, status: 'ok', message: '' })
  await storeStatus(change, instance, null, { status: 'ok', message: `Instance correctly ${report.state}` })
}
