#!/usr/bin/env node
import { Command } from 'commander'
import { describeError, errorCode } from '#runtime/errors'
import { readBuild } from '#runtime/installation'
import { addAdministrationCommands } from './commands/administration.ts'
import { addClientCommands } from './commands/client.ts'
import { addFrontendCommands } from './commands/frontend.ts'
import { addHelperCommands } from './commands/helpers.ts'
import { addProfileCommands } from './commands/profile.ts'
import { addServiceCommands } from './commands/services.ts'
import { addUpCommand } from './commands/up.ts'

// Each command imports its code when it runs, so that a process holds only what it uses.
const program = new Command('slapstack')
  .description('Runs services on your own machines, backs them up and puts them on the web.')
  .version(readBuild().version)
  .showHelpAfterError('Add --help for usage.')
addUpCommand(program)
addClientCommands(program)
addFrontendCommands(program)
addAdministrationCommands(program)
addProfileCommands(program)
addServiceCommands(program)
addHelperCommands(program)

// A reader that goes away, such as "head" or a closed terminal, must not cut a command short.
for (const stream of [process.stdout, process.stderr]) stream.on('error', () => undefined)

try {
  await program.parseAsync()
} catch (error) {
  process.exitCode = errorCode(error) === 'NOT_READY' ? 2 : 1
  process.stdout.write('', () => process.stderr.write(`slapstack: ${describeError(error)}\n`, () => process.exit()))
}
