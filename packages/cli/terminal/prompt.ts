import { createInterface } from 'node:readline/promises'
import { Writable } from 'node:stream'
import { UserError } from '#runtime/errors'
import { endProgress, printable } from './output.ts'

/** Asks a question on the terminal. Returns undefined if standard input is not a terminal. */
export async function ask(question: string, { hidden = false } = {}): Promise<string | undefined> {
  if (!process.stdin.isTTY) return undefined
  endProgress()
  const nowhere = new Writable({ write: (_chunk, _encoding, done) => done() })
  const terminal = createInterface({ input: process.stdin, output: hidden ? nowhere : process.stderr, terminal: true })
  terminal.on('SIGINT', () => process.kill(process.pid, 'SIGINT'))
  try {
    if (hidden) process.stderr.write(question)
    return await terminal.question(printable(question))
  } finally {
    terminal.close()
    if (hidden) process.stderr.write('\n')
  }
}

/** Throws unless the user confirms, with --yes or at a prompt. `unchanged` opens the message of a refusal. */
export async function requireConfirmation(
  { yes }: { yes?: boolean },
  warning: string,
  unchanged: string,
): Promise<void> {
  if (yes || /^\s*y(es)?\s*$/i.test((await ask(`${warning} Go on? [y/N] `)) ?? '')) return
  throw new UserError({ code: 'NOT_CONFIRMED', message: `${unchanged} ${warning}`, remedy: 'Add --yes to confirm.' })
}
