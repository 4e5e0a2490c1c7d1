import type { Command } from 'commander'
import { runService } from '#runtime/system/service'
import type * as actions from '../actions/ca.ts'
import { printJson } from '../terminal/output.ts'
import { withClientOptions, withTimeout } from './client-command.ts'
import { absolutePath, envOption, repeatable, wholeNumber, withAddress, withDatabase, withFolder } from './options.ts'

type Action = (context: actions.CaCommandContext, ...operands: string[]) => Promise<void>

function withCaOptions(command: Command): Command {
  const days = wholeNumber(372, 36_500)
  return withDatabase(command).addOption(
    envOption('--ca-days <days>', 'how long each new CA certificate lasts', days).default(372),
  )
}

function userCommand(
  parent: Command,
  usage: string,
  description: string,
  pick: (all: typeof actions) => Action,
): Command {
  const command = withClientOptions(parent.command(usage).description(description))
    .option('--frontend <title>', "the CA of this frontend's KeDiFa")
    .addOption(envOption('--ca-url <url>', "or another CA's plain http URL"))
    .addOption(envOption('--ca-file <file>', "that CA's service-ca.crt", absolutePath))
    .addOption(
      envOption(
        '--user-key <file>',
        'your key and certificate (default for a frontend: beside the client file)',
        absolutePath,
      ),
    )
  return command.action(async () => {
    const all = await import('../actions/ca.ts')
    await all.withCa(command.opts(), (context) => pick(all)(context, ...command.args))
  })
}

export function addCaCommands(program: Command): void {
  const ca = program.command('ca').description('run a caucase-compatible certificate authority, or act as its user')
  withCaOptions(withAddress(ca.command('serve', { isDefault: true })))
    .description('serve plain HTTP on the given port, and HTTPS on the next (the default)')
    .addOption(
      envOption('--expect-service <file>', 'sign the keys of the requests in this file; repeatable', repeatable),
    )
    .addOption(envOption('--expect-user <file>', 'the same, for users who may sign for others', repeatable))
    .addOption(envOption('--trust-file <file>', 'where it keeps a copy of service-ca.crt for others', absolutePath))
    .addOption(envOption('--revoke-unexpected', 'revoke a service once no --expect-service file names its key'))
    .addOption(envOption('--on-change <program>', 'what it runs after it has issued or revoked', absolutePath))
    .action((options) => runService(async () => (await import('#services/ca/main')).startCa(options)))
  withCaOptions(withFolder(ca.command('init')))
    .description('create the CA if there is none, and print its certificate as JSON')
    .action(async (options) => printJson(await (await import('#services/ca/main')).initialiseCa(options)))

  withTimeout(
    userCommand(ca, 'enrol', 'become a user of a CA, who may sign and revoke', (all) => all.enrolCaUserCommand),
    120,
  )
  for (const command of [
    userCommand(ca, 'list', 'list the requests that wait', (all) => all.listCaRequestsCommand),
    userCommand(ca, 'sign <id>', 'sign a request', (all) => all.signCaRequestCommand),
    userCommand(ca, 'reject <id>', 'reject a request', (all) => all.rejectCaRequestCommand),
    userCommand(
      ca,
      'revoke <certificate>',
      'revoke a certificate, by its file or its decimal serial',
      (all) => all.revokeCertificateCommand,
    ),
  ]) {
    command.option('--users', "of the CA's users, and not of services")
  }
}
