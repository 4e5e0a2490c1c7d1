import { MINUTE } from '#runtime/time'
import { withoutControlCharacters } from '#types/common'
import type { Status } from '#types/service'
import { explainedStatusOf } from '../../instances/explanations.ts'
import type { Snapshot } from '../../store/change.ts'
import type { ComputerRow, Instance, SupplyRow } from '../../store/tables.ts'

/** SlapOS's status of a computer, an installation or an instance. */
export type News = { text: string } & Record<string, string | number>

const PREFIXES: Record<Status, string> = { ok: '#access', pending: '#building', error: '#error' }
const MAX_TEXT_LENGTH = 1000

interface Report {
  reference: string
  portalType: string
  at: number | null
  text: string
  state?: string
}

function newsOf({ reference, portalType, at, text, state = '' }: Report, now: number): News {
  const time = new Date(at ?? now).toUTCString()
  const common = { user: 'SlapOS Master', created_at: time, since: time, state, reference, portal_type: portalType }
  if (at === null) return { ...common, text: `#error no data found for ${reference}. ${text}`.trim(), no_data: 1 }
  return {
    ...common,
    text,
    no_data_since_5_minutes: Number(now - at > 5 * MINUTE),
    no_data_since_15_minutes: Number(now - at > 15 * MINUTE),
  }
}

function statusText(status: Status, message: string): string {
  return `${PREFIXES[status]} ${withoutControlCharacters(message.slice(-MAX_TEXT_LENGTH))}`
}

function lastReport({ status, message, state }: Instance): string {
  return statusText(status === 'down' ? 'error' : status, message || `Instance correctly ${state}`)
}

/** Returns null unless the last report is current, since a stock node reports again only after null or an error. */
export function accessStatus(instance: Instance): string | null {
  return instance.reported_revision === instance.revision && instance.status !== 'pending' ? lastReport(instance) : null
}

export async function instanceNews(snapshot: Snapshot, instance: Instance): Promise<News> {
  const at = instance.computer ? instance.reported_at : null
  const text = at === null ? (await explainedStatusOf(snapshot, instance)).message : lastReport(instance)
  const portalType = instance.shared ? 'Slave Instance' : 'Software Instance'
  return newsOf({ reference: instance.guid, portalType, at, text, state: instance.state }, snapshot.now)
}

export function computerNews({ id, heard_at: at }: ComputerRow, now: number): News {
  return newsOf({ reference: id, portalType: 'Compute Node', at, text: at === null ? '' : `#access ${id}` }, now)
}

export function supplyNews({ release, status, message, reported_at: at }: SupplyRow, now: number): News {
  const text = at === null ? message : statusText(status, message || `software release ${release}`)
  return newsOf({ reference: release, portalType: 'Software Installation', at, text }, now)
}
