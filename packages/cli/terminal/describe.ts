import type { TextMap } from '#types/common'
import type { EventView } from '#types/event'
import type { GroupView } from '#types/failover'
import type { ServiceView } from '#types/service'
import { paint, paragraphs, type Text } from './output.ts'
import { listing, table } from './tables.ts'

function connectionTable(connection: TextMap): Text {
  const firstLine = (value: string): string => value.trimEnd().replace(/\n.*/s, ' ... (--json shows all lines)')
  return table(Object.entries(connection).map(([key, value]) => [`${key}:`, firstLine(value)]))
}

export function describeGroups(groups: readonly GroupView[]): string {
  const lines = groups.flatMap(({ name, epoch, active, failover, underWay, warnings = [], decisions }) => [
    `Replicas of ${name}: ${active ?? 'none'} is active in epoch ${epoch}, and failover is ${failover}.`,
    ...warnings.map((warning) => `  Warning: ${warning.replaceAll('\n', '\n    ')}`),
    ...decisions.slice(-5).map(({ at, text }) => `  ${at}  ${text}`),
    ...(underWay ? [`  Under way: ${underWay}.`] : []),
  ])
  return lines.join('\n')
}

export function describeService(service: ServiceView): Text {
  const { title, release, type, state, connection, instances, groups } = service
  const rows = instances.map((one) => [
    ...[one.title, one.guid, one.type, one.state],
    ...[paint(one.status), one.computer ?? '-', one.address ?? '-'],
  ])
  return paragraphs(
    `${title}: ${release}, type ${type}, ${state}`,
    connectionTable(connection),
    listing(['INSTANCE', 'GUID', 'TYPE', 'STATE', 'STATUS', 'COMPUTER', 'ADDRESS'], rows, ''),
    ...instances.map((instance) => instance.message && `${instance.title}: ${instance.message}`),
    describeGroups(groups),
  )
}

export function describeEvents(events: readonly EventView[]): Text {
  const rows = events.map((event) => [event.at, event.actor, event.action, event.subject, event.title, event.detail])
  return listing(['AT', 'WHO', 'DID', 'TO', 'TITLE', 'DETAIL'], rows, 'Nothing is on record.')
}
