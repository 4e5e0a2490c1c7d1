import type { Command } from 'commander'
import { parseEndpoint } from '#runtime/address'
import { runService } from '#runtime/service'
import { printJson } from '../output.ts'
import { absolutePath, repeatable, requiredSetting, setting, wholeNumber } from './options.ts'

const seconds = wholeNumber(1, 86_400)

function withFolder(command: Command): Command {
  return command.addOption(requiredSetting('--dir <folder>', 'where it keeps its state', absolutePath))
}

function withAddress(command: Command): Command {
  return withFolder(command)
    .addOption(requiredSetting('--listen <address:port>', 'where it listens', parseEndpoint))
    .addOption(setting('--advertise <host>', 'the name in its certificate (default: the address it listens on)'))
}

function withCaFile(command: Command): Command {
  return command.addOption(requiredSetting('--ca-file <file>', "the CA's service-ca.crt", absolutePath))
}

function withCa(command: Command): Command {
  return withCaFile(command).addOption(requiredSetting('--ca-url <url>', "the CA's plain http URL"))
}

function addCa(program: Command): void {
  const ca = program.command('ca').description('run a caucase-compatible certificate authority')
  withAddress(ca.command('serve', { isDefault: true }))
    .description('serve plain HTTP on the given port, and HTTPS on the next (the default)')
    .addOption(setting('--expect-service <file>', 'sign the keys of the requests in this file; repeatable', repeatable))
    .addOption(setting('--expect-user <file>', 'the same, for users who may sign for others', repeatable))
    .action((options) => runService(async () => (await import('#services/ca/main')).startCa(options)))
  withFolder(ca.command('init'))
    .description('create the CA if there is none, and print its certificate as JSON')
    .action(async ({ dir }) => printJson(await (await import('#services/ca/main')).initialiseCa(dir)))
}

function addPbs(program: Command): void {
  const pbs = program.command('pbs').description('run a pull-backup server, or one of its two ends')
  const member = (name: string, description: string): Command =>
    pbs
      .command(name, { isDefault: name === 'server' })
      .description(description)
      .addOption(requiredSetting('--settings <file>', 'its settings, as JSON', absolutePath))
  member('server', 'pull from an export, keep the history and feed an import (the default)').action(({ settings }) =>
    runService(async () => (await import('#services/pbs/pbs')).startPbs(settings)),
  )
  member('export', 'run an exporter and offer its output').action(({ settings }) =>
    runService(async () => (await import('#services/pbs/export')).startExport(settings)),
  )
  member('import', 'receive backups and run an importer').action(({ settings }) =>
    runService(async () => (await import('#services/pbs/import')).startImport(settings)),
  )
}

export function addServiceCommands(program: Command): void {
  program.commandsGroup('Services:')

  withCa(withAddress(program.command('master')))
    .description('run the master')
    .addOption(
      setting('--silent-after <seconds>', 'when an agent that has not called gets no instances', seconds).default(30),
    )
    .action((options) => runService(async () => (await import('#services/master/main')).startMaster(options)))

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

  addCa(program)

  withCa(withAddress(program.command('kedifa')))
    .description('run a KeDiFa, which takes uploads of certificates and hands them to frontend nodes')
    .addOption(setting('--reservations <file>', 'ids reserved in advance, as JSON: {"ids": [...]}', absolutePath))
    .addOption(setting('--storage-key-file <file>', 'the key that encrypts uploads (default: in --dir)', absolutePath))
    .action((options) => runService(async () => (await import('#services/kedifa/main')).startKedifa(options)))

  addPbs(program)
}
