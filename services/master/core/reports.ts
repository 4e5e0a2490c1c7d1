import type { TextMap } from '#types/common'
import { withoutControlCharacters } from '#types/common'
import type { HostedAnswer, InstanceReport } from '#types/instance'
import type { Caller } from './callers.ts'
import { bang, encodeMap, ownInstance, treeOf, updateInstance } from './instances.ts'
import { standingOf } from './status.ts'
import type { Change } from './store.ts'
import type { InstanceRow } from './tables.ts'

/** New values have the parent deployed again. Equal ones must not, or a tree would never settle. */
async function publish(change: Change, instance: InstanceRow, values: TextMap): Promise<void> {
  const connection = encodeMap(values)
  if (connection === instance.connection) return
  await updateInstance(change, instance, { connection })
  await bang(change, instance.parent)
}

async function answerHosted(change: Change, host: InstanceRow, answers: HostedAnswer[], upTo: number): Promise<void> {
  const rows = await change.db.selectFrom('instances').selectAll().where('host', '=', host.guid).execute()
  const hosted = new Map(rows.map((row) => [row.guid, row]))
  for (const { guid, connection, error } of answers) {
    const instance = hosted.get(guid)
    if (!instance || instance.revision > upTo) continue
    await publish(change, instance, connection)
    if (error !== undefined) {
      const message = withoutControlCharacters(error)
      await updateInstance(change, instance, { status: 'error', message, reported_revision: instance.revision })
    } else if (instance.status === 'error') {
      await updateInstance(change, instance, { status: 'pending', message: '', reported_revision: null })
    }
  }
}

/** A shared instance is served once the whole tree of its host has settled. It stays so while others come and go. */
async function settleHosted(change: Change, root: string): Promise<void> {
  const members = (await treeOf(change.db, root)).filter(({ shared, state }) => !shared && state !== 'destroyed')
  if (!members.every((member) => standingOf(member).status === 'ok')) return
  for (const host of members) {
    await change.db
      .updateTable('instances')
      .set(({ ref }) => ({ status: 'ok', message: '', reported_revision: ref('revision') }))
      .where('host', '=', host.guid)
      .where((row) => row('reported_revision', 'is distinct from', row.ref('revision')))
      .$if(host.state !== 'started', (query) => query.where('state', '=', 'stopped'))
      .execute()
  }
}

export async function reportInstance(
  change: Change,
  caller: Caller,
  guid: string,
  report: InstanceReport,
): Promise<void> {
  const instance = await ownInstance(change.db, caller, guid)
  const message = withoutControlCharacters(report.message)
  await updateInstance(change, instance, { status: report.status, message, reported_revision: report.revision })
  if (report.connection) await publish(change, instance, report.connection)
  if (report.hosted) await answerHosted(change, instance, report.hosted, report.revision)
  await settleHosted(change, instance.root)
}
