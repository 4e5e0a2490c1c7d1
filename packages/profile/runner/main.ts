// The program in which the agent runs a profile. It loads little, since every deployment waits for it to start.
import { Socket } from 'node:net'
import { createInterface } from 'node:readline'
import { text } from 'node:stream/consumers'
import { describeError } from '#runtime/errors'
import type { ChildView } from '#types/instance'
import type { RunCall, RunOrder, RunReply, RunResult } from '#types/profile-run'
import { build, deploy, type Helper } from './deploy-instance.ts'

let channel: { socket: Socket; replies: AsyncIterator<string> } | undefined

async function ask(call: RunCall): Promise<ChildView | null> {
  if (!channel) {
    const socket = new Socket({ fd: 3 })
    channel = { socket, replies: createInterface({ input: socket })[Symbol.asyncIterator]() }
  }
  channel.socket.write(`${JSON.stringify(call)}\n`)
  const reply: RunReply = JSON.parse((await channel.replies.next()).value)
  if ('error' in reply) throw new Error(reply.error)
  return reply.child
}

const agent: Helper = {
  request: (title, request) => ask({ call: 'request', title, request }),
  certify: async () => void (await ask({ call: 'certify' })),
  log: (line) => process.stderr.write(`${line}\n`),
}

async function carryOut(order: RunOrder): Promise<RunResult> {
  try {
    return await (order.instance ? deploy(order, order.instance, agent) : build(order, agent))
  } catch (error) {
    return { outcome: 'failed', message: describeError(error), executables: [], publication: {} }
  }
}

async function main(): Promise<void> {
  const result = await carryOut(JSON.parse(await text(process.stdin)))
  process.stdout.write(JSON.stringify(result), () => process.exit())
}

void main()
