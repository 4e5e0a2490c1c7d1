import type { Command } from 'commander'
import { clientCommand, withConsent, withWait } from './client-command.ts'

export function addInstanceCommands(program: Command): void {
  const instance = program.command('instance').description('act on single instances of a service')
  const list = clientCommand(
    instance,
    'list',
    'list instances',
    async () => (await import('../actions/instances.ts')).listInstancesCommand,
  )
  list.option('--computer <id>', 'only those of this computer')
  clientCommand(
    instance,
    'rename <guid> <title>',
    "change an instance's title",
    async () => (await import('../actions/instances.ts')).renameInstanceCommand,
  )
  clientCommand(
    instance,
    'bang <guid>',
    'deploy it and those above it again',
    async () => (await import('../actions/instances.ts')).bangInstanceCommand,
  )
  clientCommand(
    instance,
    'replace <guid>',
    'have a new child made in place of a lost one',
    async () => (await import('../actions/instances.ts')).replaceInstanceCommand,
  )
  withWait(
    clientCommand(
      instance,
      'move <guid>',
      'move a root, or another instance that needs no data',
      async () => (await import('../actions/instances.ts')).moveInstanceCommand,
    ),
  ).option('--to <computer>', 'where it goes (default: the master chooses)')
  const confirmation = 'let an instance whose data is missing go on with what it has'
  clientCommand(
    instance,
    'confirm <guid>',
    confirmation,
    async () => (await import('../actions/instances.ts')).confirmInstanceCommand,
  )
  const description = 'delete a child that is no longer requested, with its data'
  withConsent(
    withWait(
      clientCommand(
        instance,
        'remove <guid>',
        description,
        async () => (await import('../actions/instances.ts')).removeInstanceCommand,
      ),
    ),
  )
}
