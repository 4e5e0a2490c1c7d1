import { type ChildProcess, type ChildProcessWithoutNullStreams, spawn } from 'node:child_process'
import { once } from 'node:events'
import { type Duplex, PassThrough, Readable, type Writable } from 'node:stream'
import { errorCode, UserError } from '../errors.ts'

export type CommandLine = readonly [program: string, ...parameters: string[]]

export interface RunOptions {
  timeoutMs: number
  cwd?: string
  env?: NodeJS.ProcessEnv
  input?: string | Buffer | Readable
  /** This stream receives standard output, and is left open. */
  sink?: Writable
  /** This stream is connected to the program's file descriptor 3, in both directions. */
  channel?: Duplex
  /** If true, standard output is kept whole and returned. Otherwise it goes into the log. */
  capture?: boolean
  /** This function receives the text of the log as it comes. */
  onLog?: (text: string) => void
  /** The program is killed if its log matches this pattern, which shows that it will fail or hang. */
  fatalOutput?: RegExp
  signal?: AbortSignal
}

export interface ProgramResult {
  /** This phrase says how the program failed, and follows its name in a sentence. It is undefined after a success. */
  failure: string | undefined
  output: string
  /** The log holds the end of what the program printed. */
  log: string
}

const LOG_TAIL_LENGTH = 4000
const MAX_OUTPUT_LENGTH = 64 * 1024 * 1024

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
 * This shell script runs a program, and kills its process group when descriptor 4 closes. The kernel closes that pipe
 * however the parent ends. Without the script, an importer or a profile would run on after a kill -9 of its parent,
 * beside the one that the next parent starts.
 */
export const KILL_WITH_PARENT = `(read -r _ <&4; kill -KILL 0) >/dev/null 2>&1 3<&- &
"$@" 4<&-
status=$?
kill $! && wait $! 2>/dev/null
exit $status`

/**
 * Runs a program in a process group of its own. The group is killed when the program or this process ends. No shell
 * interprets the parameters.
 */
export async function runProgram(command: CommandLine, options: RunOptions): Promise<ProgramResult> {
  const { timeoutMs, cwd, env, input, sink, channel, capture, signal } = options
  signal?.throwIfAborted()
  const child = spawn('/bin/sh', ['-c', KILL_WITH_PARENT, 'sh', ...command], {
    cwd,
    env,
    stdio: ['pipe', 'pipe', 'pipe', channel ? 'pipe' : 'ignore', 'pipe'],
    detached: true,
  }) as ChildProcessWithoutNullStreams
  const outcome: ProgramResult = { failure: undefined, output: '', log: '' }

  function giveUp(failure: string): void {
    outcome.failure ??= failure
    // After the child's exit the group has already been killed, and its id may now belong to another group.
    if (child.exitCode === null && child.signalCode === null) killGroup(child)
    // A descendant that left the group could hold the pipes open for ever.
    for (const stream of child.stdio) stream?.destroy()
  }
  function addToLog(text: string): void {
    options.onLog?.(text)
    const all = outcome.log + text
    outcome.log = all.slice(-LOG_TAIL_LENGTH)
    const fatalText = options.fatalOutput?.exec(all)?.[0]
    if (fatalText) giveUp(`cannot go on after "${fatalText}"`)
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

export function describeFailure(name: string, { failure, log }: ProgramResult): string {
  return log ? `${name} ${failure}: ${log}` : `${name} ${failure}.`
}

/** Runs a program as runProgram does, but throws if it fails. Returns the captured output. */
export async function runOrFail(name: string, command: CommandLine, options: RunOptions): Promise<string> {
  const outcome = await runProgram(command, options)
  if (outcome.failure) {
    throw new UserError({ code: 'PROGRAM_FAILED', message: describeFailure(name, outcome), status: 500 })
  }
  return outcome.output
}

/** Returns what `write` puts into its sink, as a stream that fails if `write` does. */
export function outputStream(write: (sink: Writable) => Promise<unknown>): Readable {
  const stream = new PassThrough()
  write(stream).then(
    () => stream.end(),
    (error) => stream.destroy(error),
  )
  return stream
}
