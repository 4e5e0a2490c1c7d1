// This is the runner: the program in which the agent runs one profile. It reads a `RunInput` from standard input, calls
// the agent over descriptor 3, and writes a `RunResult` to standard output. It imports little, because every deployment
// waits for it to start.
import { Socket } from 'node:net'
import { createInterface } from 'node:readline'
import { text } from 'node:stream/consumers'
import { describeError } from '#runtime/errors'
import type { ChildView } from '#types/instance'
import type { RunCall, RunInput, RunReply, RunResult } from '#types/profile-run'
import { buildRelease } from './build-release.ts'
import { deployInstance } from './deploy-instance.ts'
import type { RunnerHooks } from './hooks.ts'

let channel: { socket: Socket; replies: AsyncIterator<string> } | undefined

async function callAgent(call: RunCall): Promise<ChildView | null> {
  if (!channel) {
    const socket = new Socket({ fd: 3 })
    channel = { socket, replies: createInterface({ input: socket })[Symbol.asyncIterator]() }
  }
  channel.socket.write(`${JSON.stringify(call)}\n`)
  const reply: RunReply = JSON.parse((await channel.replies.next()).value)
  if ('error' in reply) throw new Error(reply.error)
  return reply.child
}

const agent: RunnerHooks = {
  request: (title, request) => callAgent({ call: 'request', title, request }),
  certify: async () => void (await callAgent({ call: 'certify' })),
  install: async (programs) => void (await callAgent({ call: 'install', programs })),
  log: (line) => process.stderr.write(`${line}\n`),
}

async function run(input: RunInput): Promise<RunResult> {
  try {
    return await (input.instance ? deployInstance(input, input.instance, agent) : buildRelease(input, agent))
  } catch (error) {
    return { outcome: 'failed', message: describeError(error), executables: [], publication: {} }
  }
}

async function main(): Promise<void> {
  const result = await run(JSON.parse(await text(process.stdin)))
  process.stdout.write(JSON.stringify(result), () => process.exit())
}

void main()
