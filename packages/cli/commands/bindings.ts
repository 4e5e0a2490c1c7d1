import type { Command } from 'commander'
import { parseEndpoint } from '#runtime/system/address'
import { clientCommandWithOwner } from './client-command.ts'
import { repeatable } from './options.ts'

export function withBindings(command: Command): Command {
  return command
    .option('--secret <key=name>', 'a parameter whose value is that secret; repeatable', repeatable)
    .option(
      '--link <key=title>',
      'a parameter whose value is the URL of [OWNER/]TITLE[:PUBLISHED]; repeatable',
      repeatable,
    )
}

export function addSecretCommands(program: Command): void {
  const secret = program.command('secret').description('store the values that --secret gives to services')
  clientCommandWithOwner(
    secret,
    'set <name>',
    'store a value from standard input, and deploy its users again',
    async () => (await import('../actions/secrets.ts')).setSecretCommand,
  )
    .option('--file <file>', 'read the value from this file')
    .option('--exact', 'keep the line end after a value of one line')
  clientCommandWithOwner(
    secret,
    'list',
    'list the secrets and their users, without the values',
    async () => (await import('../actions/secrets.ts')).listSecretsCommand,
  )
  clientCommandWithOwner(
    secret,
    'remove <name>',
    'delete a secret that no service uses',
    async () => (await import('../actions/secrets.ts')).removeSecretCommand,
  )
}

export function addLinkCommands(program: Command): void {
  const link = program.command('link').description('see and decide who links to a service')
  clientCommandWithOwner(
    link,
    'list <title>',
    'list the services and sites that depend on it',
    async () => (await import('../actions/links.ts')).listLinksCommand,
  )
  clientCommandWithOwner(
    link,
    'allow <title> <user>',
    "let another user's services link to it",
    async () => (await import('../actions/links.ts')).allowLinksCommand,
  )
  clientCommandWithOwner(
    link,
    'deny <title> <user>',
    "take that back, and cut that user's links",
    async () => (await import('../actions/links.ts')).denyLinksCommand,
  )
  clientCommandWithOwner(
    program,
    'connect <title>',
    'forward a local port to TITLE[:PUBLISHED], through every failover',
    async () => (await import('../actions/connect.ts')).connectCommand,
  ).option('--listen <address:port>', 'where it listens (default: a free port on 127.0.0.1)', parseEndpoint)
}
