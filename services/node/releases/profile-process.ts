import { availableParallelism } from 'node:os'
import { Duplex } from 'node:stream'
import { StringDecoder } from 'node:string_decoder'
import { Semaphore } from '#runtime/async/semaphore'
import { describeError, UserError } from '#runtime/errors'
import { parseValidJson } from '#runtime/formats/schema'
import { runOrFail } from '#runtime/system/programs'
import { HOUR, MINUTE, SECOND } from '#runtime/time'
import type { ChildView } from '#types/instance'
import { RunCall, type RunInput, type RunReply, RunResult } from '#types/profile-run'
import { cleanEnvironment } from '../sandbox/environment.ts'
import type { Sandbox } from '../sandbox/sandbox.ts'

const MAX_CALL_LENGTH = 48 * 1024 * 1024

/**
 * Limits the instance profiles that run at once. Each takes 50 MB, and more than there are cores would end no sooner.
 */
export const runnerSlots = new Semaphore(availableParallelism() + 1, 1 * SECOND)

export interface RunnerOptions {
  /** The path of the program that runs profiles. */
  runner: string
  /** A release is built outside any sandbox. */
  sandbox?: Sandbox
  signal: AbortSignal
  answer?(call: RunCall): Promise<ChildView | null>
  onLog?(text: string): void
}

async function replyTo(line: string, answer: RunnerOptions['answer']): Promise<RunReply> {
  try {
    return { child: (await answer?.(parseValidJson(RunCall, line, 'The request'))) ?? null }
  } catch (error) {
    return { error: describeError(error) }
  }
}

/** Makes the channel on which the runner calls the agent. Each call and each reply is one line of JSON. */
function callChannel(answer: RunnerOptions['answer']): Duplex {
  return Duplex.from(async function* (chunks: AsyncIterable<Buffer>) {
    const decoder = new StringDecoder()
    let line = ''
    for await (const chunk of chunks) {
      const text = decoder.write(chunk)
      line += text
      if (line.length > MAX_CALL_LENGTH) throw new Error('The call is too long')
      if (!text.endsWith('\n')) continue
      yield `${JSON.stringify(await replyTo(line, answer))}\n`
      line = ''
    }
  })
}

/** Runs a profile in a process of its own, so that it can neither hang the agent nor act with its rights. */
export async function runProfileProcess(input: RunInput, options: RunnerOptions): Promise<RunResult> {
  const { runner, sandbox, signal, answer, onLog } = options
  const output = await runOrFail('The profile', sandbox?.command('task', [runner]) ?? [runner], {
    input: JSON.stringify(input),
    capture: true,
    channel: answer && callChannel(answer),
    cwd: input.directory,
    // A release is built with the operator's environment, which may name a CA for its downloads.
    env: input.instance ? cleanEnvironment(input.directory) : process.env,
    timeoutMs: input.instance ? 10 * MINUTE : 6 * HOUR,
    signal,
    onLog,
  })
  const result = parseValidJson(RunResult, output, "The profile's result")
  if (result.outcome === 'failed') throw new UserError({ code: 'PROFILE', message: result.message })
  return result
}
