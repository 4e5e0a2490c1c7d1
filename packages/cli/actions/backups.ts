import { takeBackup } from '#client/workflows/take-backup'
import { UserError } from '#runtime/errors'
import { formatBytes, formatCount, formatRoughDuration } from '#runtime/formats/units'
import { SECOND, sleep } from '#runtime/time'
import type { Backup, Backups, GroupVersion, Standby, Verification } from '#types/backup'
import { note, paint, paragraphs, progress, type Text } from '../terminal/output.ts'
import { listing } from '../terminal/tables.ts'
import type { Session } from './session.ts'

const PBS_START_MS = 15 * SECOND

export interface GroupFlags {
  group?: string
}

/** Names the group only where there are several. */
export function backupName({ id, group }: GroupVersion, among: readonly unknown[]): string {
  return among.length > 1 ? `Backup ${id} of ${group}` : `Backup ${id}`
}

export function noteWarnings(versions: readonly GroupVersion[]): void {
  for (const warning of new Set(versions.flatMap(({ warnings = [] }) => warnings))) note(`Warning: ${warning}`)
}

/** The JSON of one group's backup. With several groups it is that of the first, and `groups` has them all. */
export function jsonOf<Result>(results: readonly Result[]): unknown {
  return results.length > 1 ? { ...results[0], groups: results } : results[0]
}

export async function runBackupCommand(
  { master, flags, patience, show }: Session<GroupFlags>,
  title: string,
): Promise<void> {
  const exported = await takeBackup(master, title, patience, flags.group)
  // The standbys add what their importers could not load.
  const { groups } = await master.service(title)
  const versions = exported.map((version) => {
    const imported = groups.find(({ name }) => name === version.group)?.backupWarnings ?? []
    return { ...version, warnings: [...new Set([...(version.warnings ?? []), ...imported])] }
  })
  noteWarnings(versions)
  const lines = versions.map((version) => {
    const size = `${formatCount(version.files, 'file')}, ${formatBytes(version.bytes)}`
    return `${backupName(version, versions)} (${size}) is archived, and every standby has it.`
  })
  show(jsonOf(versions), lines.join('\n'))
}

/** The PBSes of a service that was destroyed while it was stopped must start first. */
async function whenKeptServersAnswer({ master, patience }: Session, title: string, group?: string): Promise<Backups> {
  const deadline = performance.now() + PBS_START_MS
  for (;;) {
    const backups = await master.backups(title, group)
    const silent = backups.standbys.find(({ failure, applied }) => failure && applied === 0)
    if (!silent || performance.now() > deadline || (await master.findService(title))) return backups
    patience.onWait?.(`Waiting for ${silent.pbs} to start.`)
    await sleep(SECOND / 4)
  }
}

export async function backupsOf(session: Session, title: string, group?: string): Promise<Backups> {
  const backups = await whenKeptServersAnswer(session, title, group)
  for (const { pbs, failure } of backups.standbys) if (failure) note(`${pbs}: ${failure}`)
  return backups
}

function standbyLine({ pbs, applied, appliedTakenAt }: Standby): string {
  if (!appliedTakenAt) return `The standby of ${pbs} has no backup yet.`
  return `The standby of ${pbs} has backup ${applied}, which is ${formatRoughDuration(Date.now() - Date.parse(appliedTakenAt))} old.`
}

function stateOf({ damage, warnings = [] }: Backup): Text {
  if (damage) return paint('error', `damaged: ${damage}`)
  return warnings.length > 0 ? paint('warning', formatCount(warnings.length, 'warning')) : paint('ok')
}

export async function listBackupsCommand(session: Session<GroupFlags>, title: string): Promise<void> {
  const { groups, versions, standbys } = await backupsOf(session, title, session.flags.group)
  const ifSeveral = (cell: string): string[] => (groups.length > 1 ? [cell] : [])
  const rows = versions.map((version) => {
    const { group, id, takenAt, files, bytes, durationMs } = version
    const took = durationMs === undefined ? '-' : formatRoughDuration(durationMs)
    return [...ifSeveral(group), `${id}`, takenAt, `${files}`, formatBytes(bytes), took, stateOf(version)]
  })
  const header = [...ifSeveral('GROUP'), 'ID', 'TAKEN AT', 'FILES', 'SIZE', 'TOOK', 'STATE']
  const text = listing(header, rows, 'No running PBS holds a backup of it.')
  const newest = groups.flatMap((name) => versions.findLast(({ group }) => group === name) ?? [])
  const warnings = newest.flatMap((version) =>
    (version.warnings ?? []).map((warning) => `${backupName(version, groups)}: ${warning}`),
  )
  session.show(versions, paragraphs(text, warnings.join('\n'), standbys.map(standbyLine).join('\n')))
}

function findingsOf({ pbs, versions, failure }: Verification): string[] {
  const damaged = versions.flatMap(({ id, damage }) => (damage ? [`Backup ${id} is damaged: ${damage}.`] : []))
  return [...damaged, ...(failure ? [failure] : [])].map((finding) => `${pbs}: ${finding}`)
}

export async function verifyBackupsCommand(
  { master, flags, show }: Session<GroupFlags & { acceptDamage?: boolean }>,
  title: string,
): Promise<void> {
  progress('Each PBS is reading its backups.')
  const results = await master.verifyBackups(title, { acceptDamage: flags.acceptDamage }, flags.group)
  const countOf = ({ pbs, versions }: Verification): string =>
    `${pbs}: ${versions.filter(({ damage }) => !damage).length} of ${versions.length} backups are intact.`
  show(results, results.map(countOf).join('\n'))
  const findings = results.flatMap(findingsOf)
  if (findings.length === 0) return
  throw new UserError({
    code: 'BACKUP_DAMAGED',
    message: findings.join('\n'),
    remedy: 'Check that disk, and take a new backup with "slapstack backup run".',
  })
}
