import type { StandbyReport } from '#types/backup'

/** The part of a replica group that says how safe its data is. Members are guids. */
interface Protection {
  active: string | null
  standbys: Record<string, string>
  servers: Record<string, string>
  computers: Record<string, string>
  reports: Record<string, StandbyReport>
  exportFailure: string | null
}

export interface Risk {
  /** The summary follows the service's name in a sentence. */
  summary: string
  detail: string
}

/** Returns the reports of the standbys that hold a backup, newest first. */
function reportsWithBackup({ standbys, reports }: Protection): StandbyReport[] {
  return Object.values(standbys)
    .flatMap((guid) => reports[guid] ?? [])
    .filter(({ applied }) => applied !== null)
    .sort((a, b) => (b.applied ?? 0) - (a.applied ?? 0))
}

export function isProtected(group: Protection): boolean {
  return reportsWithBackup(group).length > 0
}

export function backupWarningsOf(group: Protection): string[] {
  return reportsWithBackup(group)[0]?.warnings ?? []
}

function whyUnprotected({ standbys, exportFailure }: Protection): string {
  if (Object.keys(standbys).length === 0) return 'It has no standby. Give it a resilient-clone-number of 1 or more.'
  if (exportFailure) return `Its first backup failed, and is tried again. ${exportFailure}`
  return 'No standby holds a backup. One is taken as soon as the service is healthy, and "slapstack backup run" waits for one.'
}

export function replacementAdvice(guid: string): string {
  return `Once another computer has room, "slapstack instance replace ${guid}" makes a new one there.`
}

function sharedComputers({ active, standbys, servers, computers }: Protection): Risk[] {
  const computer = computers[active ?? '']
  const beside = (role: string, members: Record<string, string>): Risk[] =>
    Object.values(members)
      .filter((guid) => computer && computers[guid] === computer)
      .map((guid) => ({
        summary: `has a ${role} on the same computer as its active instance`,
        detail: `${guid} shares ${computer} with ${active}, so one failure can take both. ${replacementAdvice(guid)}`,
      }))
  return [...beside('standby', standbys), ...beside('PBS', servers)]
}

export function risksOf(group: Protection): Risk[] {
  const [newest] = reportsWithBackup(group)
  const unprotected = newest ? [] : [{ summary: 'is not yet protected', detail: whyUnprotected(group) }]
  const incomplete = newest?.warnings.length
    ? [{ summary: `has warnings on backup ${newest.applied}`, detail: newest.warnings.join('\n') }]
    : []
  return [...unprotected, ...incomplete, ...sharedComputers(group)]
}
