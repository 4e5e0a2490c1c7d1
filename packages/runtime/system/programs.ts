import { type ChildProcess, type ChildProcessWithoutNullStreams, spawn } from 'node:child_process'
import { once } from 'node:events'
import { type Duplex, Readable, type Writable } from 'node:stream'
import { errorCode, UserError } from '../errors.ts'
import type { Owner } from './files.ts'

export type Command = readonly [program: string, ...parameters: string[]]

export interface RunOptions {
  timeoutMs: number
  cwd?: string
  env?: NodeJS.ProcessEnv
  input?: string | Buffer | Readable
  /** Takes standard output, and is left open. */
  sink?: Writable
  /** Joined to the program's file descriptor 3, both ways. */
  channel?: Duplex
  /** Keeps standard output whole, as a result. Otherwise it joins the log. */
  capture?: boolean
  /** Gets all that joins the log, as it comes. */
  onLog?: (text: string) => void
  /** What in its log shows that it will not end well, and may not end at all. */
  hopeless?: RegExp
  signal?: AbortSignal
}

export interface Outcome {
  /** How the program failed, to follow its name in a sentence. Undefined if it succeeded. */
  failure: string | undefined
  output: string
  /** The end of what it printed. */
  log: string
}

const LOG_TAIL_LENGTH = 4000
const MAX_OUTPUT_LENGTH = 64 * 1024 * 1024

export function asUser(user: Owner | undefined, command: Command): Command {
  if (!user) return command
  return ['setpriv', `--reuid=${user.uid}`, `--regid=${user.gid}`, '--clear-groups', '--no-new-privs', '--', ...command]
}

export function isRoot(): boolean {
  return process.getuid?.() === 0
}

function killGroup(child: ChildProcess): void {
  try {
    if (child.pid) process.kill(-child.pid, 'SIGKILL')
  } catch (error) {
    if (errorCode(error) !== 'ESRCH') throw error
  }
}

export function joinStreams(one: Duplex, other: Duplex): void {
  one.on('error', () => other.destroy())
  other.on('error', () => one.destroy())
  one.pipe(other).pipe(one)
}

/**
 * Ends the program's process group when descriptor 4 closes, which it does however we end. Otherwise an importer or
 * a profile would run on after a kill -9 of its parent, beside the one that the next parent starts.
 */
const LIFELINE = `(read -r _ <&4; kill -KILL 0) >/dev/null 2>&1 3<&- &
"$@" 4<&-
status=$?
kill $! && wait $! 2>/dev/null
exit $status`

/** Runs a program in a process group of its own, which ends with it and with us. No shell reads its parameters. */
export async function runProgram(command: Command, options: RunOptions): Promise<Outcome> {
  const { timeoutMs, cwd, env, input, sink, channel, capture, signal } = options
  signal?.throwIfAborted()
  const child = spawn('/bin/sh', ['-c', LIFELINE, 'sh', ...command], {
    cwd,
    env,
    stdio: ['pipe', 'pipe', 'pipe', channel ? 'pipe' : 'ignore', 'pipe'],
    detached: true,
  }) as ChildProcessWithoutNullStreams
  const outcome: Outcome = { failure: undefined, output: '', log: '' }

  function giveUp(failure: string): void {
    outcome.failure ??= failure
    // The group was ended at its exit, and since then its id may be another's.
    if (child.exitCode === null && child.signalCode === null) killGroup(child)
    // A descendant that left the group could hold the pipes open for ever.
    for (const stream of child.stdio) stream?.destroy()
  }
  function addToLog(text: string): void {
    options.onLog?.(text)
    const all = outcome.log + text
    outcome.log = all.slice(-LOG_TAIL_LENGTH)
    const complaint = options.hopeless?.exec(all)?.[0]
    if (complaint) giveUp(`cannot go on after "${complaint}"`)
  }
  function addToOutput(text: string): void {
    outcome.output += text
    if (outcome.output.length > MAX_OUTPUT_LENGTH) giveUp('printed more than 64 MiB')
  }

  if (sink) child.stdout.pipe(sink, { end: false }).once('close', () => giveUp('lost its reader'))
  else child.stdout.setEncoding('utf8').on('data', capture ? addToOutput : addToLog)
  child.stderr.setEncoding('utf8').on('data', addToLog)
  // A program may end without reading its input; its status says how it went.
  child.stdin.on('error', () => undefined)
  if (input instanceof Readable)
    input.on('error', ({ message }) => giveUp(`lost its input (${message})`)).pipe(child.stdin)
  else child.stdin.end(input)
  if (channel) joinStreams(channel, child.stdio[3] as Duplex)
  child.once('exit', () => killGroup(child))

  const timer = setTimeout(() => giveUp(`did not end within ${timeoutMs / 1000} s`), timeoutMs)
  const interrupt = (): void => giveUp('was interrupted')
  signal?.addEventListener('abort', interrupt)
  try {
    const [status, killedBy] = await once(child, 'close')
    if (status !== 0) outcome.failure ??= killedBy ? `was ended by ${killedBy}` : `exited with status ${status}`
    return { ...outcome, log: outcome.log.trim() }
  } finally {
    clearTimeout(timer)
    signal?.removeEventListener('abort', interrupt)
  }
}

export function describeFailure(name: string, { failure, log }: Outcome): string {
  return log ? `${name} ${failure}: ${log}` : `${name} ${failure}.`
}

/** Like runProgram, but a failure throws. Returns the captured output. */
export async function runOrFail(name: string, command: Command, options: RunOptions): Promise<string> {
  const outcome = await runProgram(command, options)
  if (outcome.failure) {
    throw new UserError({ code: 'PROGRAM_FAILED', message: describeFailure(name, outcome), status: 500 })
  }
  return outcome.output
}
