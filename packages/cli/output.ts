import type { TextMap } from '#types/common'
import type { GroupView } from '#types/failover'
import type { ServiceView } from '#types/service'

/** Users' text must not steer the terminal. */
function printable(text: string): string {
  return text.replace(/(?!\n)\p{Cc}/gu, ' ')
}

export function print(text: string): void {
  process.stdout.write(`${printable(text)}\n`)
}

/** For progress and warnings, which stay out of the output that scripts read. */
export function note(text: string): void {
  process.stderr.write(`${printable(text)}\n`)
}

export function printJson(value: unknown): void {
  process.stdout.write(`${JSON.stringify(value, null, 2)}\n`)
}

/** Returns what prints a result: as JSON if that was asked for, else as text. */
export function shower({ json }: { json?: boolean }): (value: unknown, text: string) => void {
  return (value, text) => (json ? printJson(value) : print(text))
}

export function table(rows: readonly (readonly string[])[]): string {
  const widths: number[] = []
  for (const row of rows) {
    for (const [column, cell] of row.entries()) widths[column] = Math.max(widths[column] ?? 0, cell.length)
  }
  const line = (row: readonly string[]): string =>
    row.map((cell, column) => cell.padEnd(widths[column] ?? 0)).join('  ')
  return rows.map((row) => line(row).trimEnd()).join('\n')
}

export function listing(header: readonly string[], rows: readonly (readonly string[])[], ifEmpty: string): string {
  return rows.length > 0 ? table([header, ...rows]) : ifEmpty
}

function connectionTable(connection: TextMap): string {
  const firstLine = (value: string): string => value.trimEnd().replace(/\n.*/s, ' ... (--json shows all lines)')
  return table(Object.entries(connection).map(([key, value]) => [`${key}:`, firstLine(value)]))
}

export function describeGroups(groups: readonly GroupView[]): string {
  const lines = groups.flatMap(({ name, epoch, active, failover, underWay, decisions }) => [
    `Replicas of ${name}: ${active ?? 'none'} is active in epoch ${epoch}, and failover is ${failover}.`,
    ...decisions.slice(-5).map(({ at, text }) => `  ${at}  ${text}`),
    ...(underWay ? [`  Under way: ${underWay}.`] : []),
  ])
  return lines.join('\n')
}

export function describeService(service: ServiceView): string {
  const { title, release, type, state, connection, instances, groups } = service
  const rows = instances.map((i) => [i.title, i.guid, i.type, i.state, i.status, i.computer ?? '-', i.address ?? '-'])
  const paragraphs = [
    `${title}: ${release}, type ${type}, ${state}`,
    connectionTable(connection),
    table([['INSTANCE', 'GUID', 'TYPE', 'STATE', 'STATUS', 'COMPUTER', 'ADDRESS'], ...rows]),
    ...instances.map((instance) => instance.message && `${instance.title}: ${instance.message}`),
    describeGroups(groups),
  ]
  return paragraphs.filter(Boolean).join('\n\n')
}
