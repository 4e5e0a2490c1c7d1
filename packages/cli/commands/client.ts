import { type Command, Option } from 'commander'
import type * as actions from '../actions.ts'
import { repeatable, wholeNumber } from './options.ts'

type Action = (session: actions.Session, ...operands: string[]) => Promise<void>

function clientCommand(
  parent: Command,
  usage: string,
  description: string,
  pick: (all: typeof actions) => Action,
): Command {
  const command = parent
    .command(usage)
    .description(description)
    .option('--cfg <file>', 'the client file (default: $SLAPOS_CLIENT_CONFIGURATION, else the local cluster)')
    .option('--json', 'print JSON')
  return command.action(async () => {
    const all = await import('../actions.ts')
    await all.withSession(command.opts(), (session) => pick(all)(session, ...command.args))
  })
}

function withTimeout(command: Command, seconds: number): Command {
  return command.option(
    '--timeout <seconds>',
    'how long to wait before exit status 2',
    wholeNumber(1, 1_000_000),
    seconds,
  )
}

function withWait(command: Command): Command {
  return withTimeout(command.option('--wait', 'return only when it is done'), 120)
}

export function addClientCommands(program: Command): void {
  program.commandsGroup('Using a cluster:')

  withWait(clientCommand(program, 'request <title> <release>', 'create or update a service', (all) => all.request))
    .option('--type <type>', 'the software type (default: default)')
    .option('--shared', 'a shared instance, such as a site of a frontend')
    .addOption(
      new Option('--state <state>', 'the state (default: started)').choices(['started', 'stopped', 'destroyed']),
    )
    .option('--param <key=value>', 'a parameter; repeatable. A request replaces all parameters', repeatable)
    .option('--param-file <file>', 'parameters as JSON, YAML or instance XML; --param overrides them')
    .option('--sla <key=value>', 'where it may run, such as computer_guid=COMP-1; repeatable', repeatable)
  clientCommand(program, 'info <title>', 'show a service and its instances', (all) => all.info)
  clientCommand(program, 'list', 'list your services', (all) => all.list)
  withWait(clientCommand(program, 'start <title>', 'start a service', (all) => all.start))
  withWait(clientCommand(program, 'stop <title>', 'stop a service, keeping its data', (all) => all.stop))
  withWait(
    clientCommand(program, 'destroy <title>', 'delete a service with its data and backups', (all) => all.destroy),
  ).option('--yes', 'do not ask')
  withWait(
    clientCommand(program, 'supply <release> <computer>', 'install a release on a computer', (all) => all.supply),
  )

  const backup = program.command('backup').description('take and list the backups of a resilient service')
  withTimeout(
    clientCommand(backup, 'run <title>', 'export now, and wait until every standby has it', (all) => all.runBackup),
    3600,
  )
  clientCommand(backup, 'list <title>', 'list the backups, oldest first', (all) => all.listBackups)
}
