import type { Command } from 'commander'
import { type clientCommand, clientCommandWithOwner, withTimeout } from './client-command.ts'
import { repeatable } from './options.ts'

export function addBackupCommands(program: Command): void {
  const backup = program.command('backup').description('take, check and restore the backups of a resilient service')
  const groupCommand: typeof clientCommand = (...definition) =>
    clientCommandWithOwner(...definition).option('--group <name>', 'only this one of its replica groups (default: all)')
  const run = groupCommand(
    backup,
    'run <title>',
    'export now, and wait until every standby has it',
    async () => (await import('../actions/backups.ts')).runBackupCommand,
  )
  withTimeout(run, 3600)
  groupCommand(
    backup,
    'list <title>',
    'list the backups, oldest first',
    async () => (await import('../actions/backups.ts')).listBackupsCommand,
  )
  groupCommand(
    backup,
    'restore <title> <id>',
    'write the files of a backup, or of "latest", to a folder',
    async () => (await import('../actions/restore.ts')).restoreBackupCommand,
  ).requiredOption('--to <folder>', 'a new or empty folder on this machine')
  groupCommand(
    backup,
    'verify <title>',
    'have each PBS read all its backups',
    async () => (await import('../actions/backups.ts')).verifyBackupsCommand,
  ).option('--accept-damage', 'what is damaged now stops failing the promise')
  const clone = clientCommandWithOwner(
    backup,
    'clone <title> <when> <new-title>',
    'start a new service from the id of a backup, from "latest", or from a time',
    async () => (await import('../actions/clone.ts')).cloneBackupCommand,
  )
    .option('--group <name>', 'the replica group that the id is of; the others take their backups nearest in time')
    .option('--param <key=value>', "a parameter that differs from the original's; repeatable", repeatable)
    .option('--sla <key=value>', "in place of the original's SLA; repeatable", repeatable)
  withTimeout(clone, 120)
  const load = clientCommandWithOwner(
    backup,
    'import <title> <path>',
    'load a dump into a PostgreSQL service, after backing up what is there',
    async () => (await import('../actions/import.ts')).importDumpCommand,
  ).option('--yes', 'do not ask')
  withTimeout(load, 21600)
}
