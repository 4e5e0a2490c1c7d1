import type { Command } from 'commander'
import { parseEndpoint, parseLoopbackEndpoint } from '#runtime/address'
import { consoleDirectory } from '#runtime/installation'
import { runService } from '#runtime/service'
import { addCaCommands } from './ca.ts'
import { absolutePath, repeatable, requiredSetting, setting, wholeNumber, withAddress, withFolder } from './options.ts'
import { addPbs } from './pbs.ts'

const seconds = wholeNumber(1, 86_400)

function withCaFile(command: Command): Command {
  return command.addOption(requiredSetting('--ca-file <file>', "the CA's service-ca.crt", absolutePath))
}

function withCa(command: Command): Command {
  return withCaFile(command).addOption(requiredSetting('--ca-url <url>', "the CA's plain http URL"))
}

export function addServiceCommands(program: Command): void {
  program.commandsGroup('Services:')

  withCa(withAddress(program.command('master')))
    .description('run the master')
    .addOption(
      setting('--silent-after <seconds>', 'when an agent that has not called gets no instances', seconds).default(30),
    )
    .addOption(
      setting(
        '--console-listen <address:port>',
        'also serve the console without TLS, on loopback',
        parseLoopbackEndpoint,
      ),
    )
    .action((options) =>
      runService(async () => {
        const { startMaster } = await import('#services/master/main')
        return startMaster({ ...options, consoleDir: consoleDirectory })
      }),
    )

  withCaFile(withFolder(program.command('node')))
    .description("run a computer's agent")
    .addOption(requiredSetting('--master-url <url>', "the master's https URL"))
    .addOption(requiredSetting('--address <ip>', 'the address of a partition; repeat it for each', repeatable))
    .addOption(
      setting('--token-file <file>', 'an enrolment token, read when the node has no valid certificate', absolutePath),
    )
    .addOption(setting('--title <title>', 'the title of a new computer (default: the host name)'))
    .addOption(setting('--listen <address:port>', 'where it serves /health and /metrics', parseEndpoint))
    .addOption(setting('--single-user', 'as root, run all partitions as root'))
    .action((options) => runService(async () => (await import('#services/node/main')).startNode(options)))

  addCaCommands(program)

  withCa(withAddress(program.command('kedifa')))
    .description('run a KeDiFa, which takes uploads of certificates and hands them to frontend nodes')
    .addOption(setting('--reservations <file>', 'ids reserved in advance: {"sites": [{"id", "site"}]}', absolutePath))
    .addOption(setting('--status-file <file>', 'where it keeps the dates and warnings of all uploads', absolutePath))
    .addOption(setting('--on-status <program>', 'what it runs once that file has changed', absolutePath))
    .addOption(setting('--storage-key-file <file>', 'the key that encrypts uploads (default: in --dir)', absolutePath))
    .action((options) => runService(async () => (await import('#services/kedifa/main')).startKedifa(options)))

  addPbs(program)
}
