import type { Command } from 'commander'
import type * as actions from '../actions/index.ts'
import type { Session } from '../actions/session.ts'
import { wholeNumber } from './options.ts'

type Action = (session: Session, ...operands: string[]) => Promise<void>

export function withClientOptions(command: Command): Command {
  return command
    .option('--cfg <file>', 'the client file (default: $SLAPOS_CLIENT_CONFIGURATION, else the local cluster)')
    .option('--json', 'print JSON')
}

/** A command that calls the master. Its code is loaded only when it runs. */
export function clientCommand(
  parent: Command,
  usage: string,
  description: string,
  pick: (all: typeof actions) => Action,
): Command {
  const command = withClientOptions(parent.command(usage).description(description))
  return command.action(async () => {
    const all = await import('../actions/index.ts')
    await all.withSession(command.opts(), (session) => pick(all)(session, ...command.args))
  })
}

export function withTimeout(command: Command, seconds: number): Command {
  const description = 'how long to wait before exit status 2'
  return command.option('--timeout <seconds>', description, wholeNumber(1, 1_000_000), seconds)
}

export function withWait(command: Command): Command {
  return withTimeout(command.option('--wait', 'return only when it is done'), 120)
}

export function withConsent(command: Command): Command {
  return command.option('--yes', 'do not ask')
}
