import { chmod, mkdir, mkdtemp, readdir } from 'node:fs/promises'
import { basename, dirname, join, resolve } from 'node:path'
import { takeBackup } from '#client/procedures'
import { describeError, errorCode, UserError } from '#runtime/errors'
import { renameDurably, unlessMissing } from '#runtime/files'
import { removeTree } from '#runtime/remove-tree'
import { counted, formatBytes, formatSpan } from '#runtime/units'
import { buildManifest } from '#services/pbs/manifest'
import { flushFileSystem } from '#services/pbs/rsync'
import { unpack } from '#services/pbs/tar'
import type { Backups, ListedVersion, Standby, Verification } from '#types/backup'
import { note, paint, paragraphs, progress } from '../output.ts'
import { listing } from '../tables.ts'
import type { Session } from './session.ts'

export async function run({ master, patience, show }: Session, title: string): Promise<void> {
  const version = await takeBackup(master, title, patience)
  const size = `${counted(version.files, 'file')}, ${formatBytes(version.bytes)}`
  show(version, `Backup ${version.id} (${size}) is archived, and every standby has it.`)
}

async function backupsOf({ master }: Session, title: string): Promise<Backups> {
  const backups = await master.backups(title)
  for (const { pbs, failure } of backups.standbys) if (failure) note(`${pbs}: ${failure}`)
  return backups
}

function standbyLine({ pbs, applied, appliedTakenAt }: Standby): string {
  if (!appliedTakenAt) return `The standby of ${pbs} has no backup yet.`
  return `The standby of ${pbs} has backup ${applied}, which is ${formatSpan(Date.now() - Date.parse(appliedTakenAt))} old.`
}

export async function list(session: Session, title: string): Promise<void> {
  const { versions, standbys } = await backupsOf(session, title)
  const rows = versions.map(({ id, takenAt, files, bytes, durationMs, damage }) => [
    ...[`${id}`, takenAt, `${files}`, formatBytes(bytes), durationMs === undefined ? '-' : formatSpan(durationMs)],
    damage ? paint('error', `damaged: ${damage}`) : paint('ok'),
  ])
  const header = ['ID', 'TAKEN AT', 'FILES', 'SIZE', 'TOOK', 'STATE']
  const text = listing(header, rows, 'No running PBS holds a backup of it.')
  session.show(versions, paragraphs(text, standbys.map(standbyLine).join('\n')))
}

/** `id` is a number, or "latest". */
export async function findVersion(session: Session, title: string, id: string): Promise<ListedVersion> {
  const { versions } = await backupsOf(session, title)
  const found =
    id === 'latest' ? versions.findLast(({ damage }) => !damage) : versions.find((one) => `${one.id}` === id)
  if (found) return found
  throw new UserError({
    code: 'NO_BACKUP',
    message: `No running PBS of ${JSON.stringify(title)} holds a backup ${JSON.stringify(id)}.`,
    remedy: '"slapstack backup list" shows the ids. A stopped service must be started first.',
  })
}

/** Returns a new folder beside the target, so that the target appears whole or not at all. */
async function prepareFolder(target: string): Promise<string> {
  try {
    if ((await unlessMissing(readdir(target)))?.length) throw new Error('it is not empty')
    await mkdir(dirname(target), { recursive: true })
    return await mkdtemp(join(dirname(target), `.${basename(target)}.partial-`))
  } catch (cause) {
    const reason = errorCode(cause) === 'ENOTDIR' ? 'it is a file' : describeError(cause)
    const message = `The folder ${target} cannot be used: ${reason}. Nothing was changed.`
    throw new UserError({ code: 'FOLDER_UNUSABLE', message, remedy: 'Name a new folder with --to.', cause })
  }
}

export async function restore(session: Session<{ to?: string }>, title: string, id: string): Promise<void> {
  const version = await findVersion(session, title, id)
  const target = resolve(session.flags.to ?? '')
  const partial = await prepareFolder(target)
  progress(`Restoring ${formatBytes(version.bytes)}.`)
  try {
    await unpack(await session.master.backupFiles(title, version.id), partial).catch((cause) => {
      const message = `Backup ${version.id} was not restored: ${describeError(cause)}`
      const remedy = 'Check the free space here and "slapstack status", then try again.'
      throw new UserError({ code: 'RESTORE_FAILED', message, remedy, cause })
    })
    await chmod(partial, 0o700)
    if ((await buildManifest(partial)).digest !== version.digest) {
      const message = `Backup ${version.id} does not match its manifest, and was not restored.`
      throw new UserError({ code: 'VERIFICATION_FAILED', message, remedy: 'Run "slapstack backup verify".' })
    }
    await flushFileSystem(partial)
    await renameDurably(partial, target)
  } finally {
    await removeTree(partial)
  }
  session.show(
    { ...version, directory: target },
    `Backup ${version.id} is in ${target}: ${counted(version.files, 'file')}, verified.`,
  )
}

function findingsOf({ pbs, versions, failure }: Verification): string[] {
  const damaged = versions.flatMap(({ id, damage }) => (damage ? [`Backup ${id} is damaged: ${damage}.`] : []))
  return [...damaged, ...(failure ? [failure] : [])].map((finding) => `${pbs}: ${finding}`)
}

export async function verify(
  { master, flags, show }: Session<{ acceptDamage?: boolean }>,
  title: string,
): Promise<void> {
  progress('Each PBS is reading its backups.')
  const results = await master.verifyBackups(title, { acceptDamage: flags.acceptDamage })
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
