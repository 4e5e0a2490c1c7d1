import { Argument, type Command } from 'commander'
import { print } from '../terminal/output.ts'
import { clientCommand, withClientOptions } from './client-command.ts'
import { withNodeFolder } from './machines.ts'

export function addToolCommands(program: Command): void {
  program.commandsGroup('Help:')
  withNodeFolder(withClientOptions(program.command('doctor')))
    .description('check programs, versions, ports, clocks, certificates, and the tunnels and limits of a node')
    .action(async (flags) => (await import('../doctor/doctor.ts')).runDoctor(flags))
  clientCommand(
    program,
    'api',
    "list the REST API's routes; with --json, as OpenAPI",
    async () => (await import('../actions/references.ts')).listRoutesCommand,
  )
  program
    .command('completion')
    .description('print the script that completes commands in your shell')
    .addArgument(new Argument('<shell>', 'your shell').choices(['bash', 'zsh', 'fish']))
    .action(async (shell) => print((await import('../completion/scripts.ts')).completionScript(shell)))
  program
    .command('complete <line> [replaced]', { hidden: true })
    .action(async (line, replaced) =>
      (await import('../completion/complete.ts')).printCompletions(program, line, replaced),
    )
}
