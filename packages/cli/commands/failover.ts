import type { Command } from 'commander'
import { type clientCommand, clientCommandWithOwner, withTimeout } from './client-command.ts'

export function addFailoverCommands(program: Command): void {
  const promotionCommand: typeof clientCommand = (...definition) =>
    withTimeout(clientCommandWithOwner(...definition), 120)
      .option('--to <instance>', 'the title or guid of a standby (default: the one with the newest backup)')
      .option('--group <name>', 'where the service has several replica groups')
  promotionCommand(
    program,
    'takeover <title>',
    'promote a standby from its last backup',
    async () => (await import('../actions/failover.ts')).takeoverCommand,
  )
    .option('--accept-data-loss', 'even if that backup is older than failover-max-backup-age')
    .option('--old-is-off', "your word that the active instance's machine is off")
  promotionCommand(
    program,
    'switchover <title>',
    'move a healthy service to a standby, with no loss',
    async () => (await import('../actions/failover.ts')).switchoverCommand,
  )
  const failover = program.command('failover').description('pause, resume and confirm failover')
  clientCommandWithOwner(
    failover,
    'pause <title>',
    'hold no elections, and let no lease end',
    async () => (await import('../actions/failover.ts')).pauseFailoverCommand,
  )
  clientCommandWithOwner(
    failover,
    'resume <title>',
    'end the pause, and forget earlier elections',
    async () => (await import('../actions/failover.ts')).resumeFailoverCommand,
  )
  const confirmation = 'tell a restored master that nothing was promoted after its backup'
  clientCommandWithOwner(
    failover,
    'confirm <title>',
    confirmation,
    async () => (await import('../actions/failover.ts')).confirmFailoverCommand,
  )
}
