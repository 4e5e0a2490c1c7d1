import { mkdir, mkdtemp, readdir } from 'node:fs/promises'
import { basename, dirname, join, resolve } from 'node:path'
import { chooseBackups } from '#client/workflows/backup-choice'
import { describeError, errorCode, UserError } from '#runtime/errors'
import { formatBytes, formatCount } from '#runtime/formats/units'
import { renameDurably } from '#runtime/system/atomic-write'
import { unlessMissing } from '#runtime/system/files'
import { removeTree } from '#runtime/system/remove-tree'
import { flushFileSystem } from '#services/pbs/files/flush'
import { buildManifest, matchesVersion } from '#services/pbs/files/manifest'
import { unpackTar } from '#services/pbs/transfer/tar'
import type { Backup } from '#types/backup'
import { progress } from '../terminal/output.ts'
import { backupJson, backupName, backupsOf, noteWarnings, type ReplicaGroupFlags } from './backups.ts'
import type { CommandContext } from './context.ts'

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

async function download({ master }: CommandContext, title: string, version: Backup, folder: string): Promise<void> {
  progress(`Restoring ${formatBytes(version.bytes)}.`)
  await mkdir(folder, { recursive: true })
  await unpackTar(await master.backupFiles(title, version.id, version.group), folder).catch((cause) => {
    const message = `Backup ${version.id} was not restored: ${describeError(cause)}`
    const remedy = 'Check the free space here and "slapstack status", then try again.'
    throw new UserError({ code: 'RESTORE_FAILED', message, remedy, cause })
  })
  if (!matchesVersion(version, await buildManifest(folder))) {
    const message = `Backup ${version.id} does not match its manifest, and was not restored.`
    throw new UserError({ code: 'VERIFICATION_FAILED', message, remedy: 'Run "slapstack backup verify".' })
  }
}

/** Escapes the name of a group. A release chooses that name, so it must not be able to act as a path. */
function folderNameOf(group: string): string {
  return encodeURIComponent(group).replace(/^\./, '%2E')
}

/** Writes the files of a backup to a local folder. If there are several groups, each gets a subfolder. */
export async function restoreBackupCommand(
  context: CommandContext<ReplicaGroupFlags & { to?: string }>,
  title: string,
  id: string,
): Promise<void> {
  const { group, to = '' } = context.flags
  const versions = chooseBackups(await backupsOf(context, title, group), { title, id, group })
  const folderOf = (folder: string, version: Backup): string =>
    versions.length > 1 ? join(folder, folderNameOf(version.group)) : folder
  const target = resolve(to)
  const partial = await prepareFolder(target)
  try {
    for (const version of versions) await download(context, title, version, folderOf(partial, version))
    await flushFileSystem(partial)
    await renameDurably(partial, target)
  } finally {
    await removeTree(partial)
  }
  noteWarnings(versions)
  const restored = versions.map((version) => ({ ...version, directory: folderOf(target, version) }))
  const lines = restored.map(
    (version) =>
      `${backupName(version, versions)} is in ${version.directory}: ${formatCount(version.files, 'file')}, verified.`,
  )
  context.show(backupJson(restored), lines.join('\n'))
}
