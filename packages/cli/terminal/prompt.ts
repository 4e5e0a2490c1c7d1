import { createInterface } from 'node:readline/promises'
import { Writable } from 'node:stream'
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
