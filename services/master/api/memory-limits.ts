import { once } from 'node:events'
import type { FastifyReply, FastifyRequest } from 'fastify'
import { KeyedMutex } from '#runtime/async/keyed-mutex'
import { UserError } from '#runtime/errors'
import { disconnectSignal } from '#runtime/http/disconnect'
import type { Server } from '#runtime/http/server'
import { SECOND } from '#runtime/time'
import type { Caller } from '../store/callers.ts'

/** A body below this size takes no more memory than its connection does. */
const SMALL_BYTES = 64 * 1024
const MAX_UNREAD_MIB = 128
/** A sender that has gone silent must not keep its turn. */
const SILENCE_MS = 10 * SECOND

/** An instance's calls count towards its owner's limits. A computer has limits of its own. */
function accountOf({ id, owner }: Caller): string {
  return owner ?? id
}

function hasLargeBody({ headers }: FastifyRequest): boolean {
  return headers['transfer-encoding'] !== undefined || Number(headers['content-length']) > SMALL_BYTES
}

async function holdTurn({ raw }: FastifyRequest, reply: FastifyReply): Promise<void> {
  const disconnected = disconnectSignal(reply)
  if (disconnected.aborted) return
  const { socket } = raw
  socket.setTimeout(SILENCE_MS)
  // Once the body is read, the call may take its time. After a reply, the idle timeout is left in place.
  raw.once('end', () => {
    if (!reply.sent) socket.setTimeout(0)
  })
  await once(disconnected, 'abort')
}

/** Reads one large body at a time for each account. The others wait unread, in the kernel and at their senders. */
function readLargeBodiesInTurns(app: Server): void {
  const mutex = new KeyedMutex()
  app.addHook('preParsing', (request, reply, _payload, read) => {
    if (!request.caller || !hasLargeBody(request)) return read()
    void mutex.run(accountOf(request.caller), () => {
      const turn = holdTurn(request, reply)
      read()
      return turn
    })
  })
}

function tooMuchUnread(): UserError {
  return new UserError({
    code: 'TOO_MUCH_UNREAD',
    status: 503,
    message: `More than ${MAX_UNREAD_MIB} MiB of replies wait for you to read them. The call was carried out, and its reply is lost.`,
    remedy: 'Make fewer large calls at once.',
  })
}

function limitUnreadReplies(app: Server): void {
  const unread = new Map<string, number>()
  function count(account: string, bytes: number): void {
    unread.set(account, (unread.get(account) ?? 0) + bytes)
    if (unread.get(account) === 0) unread.delete(account)
  }
  app.addHook('onSend', ({ caller }, reply, payload, send) => {
    const bytes = typeof payload === 'string' ? payload.length : 0
    if (!caller || bytes <= SMALL_BYTES) return send()
    const account = accountOf(caller)
    if ((unread.get(account) ?? 0) > MAX_UNREAD_MIB * 2 ** 20) return send(tooMuchUnread())
    const disconnected = disconnectSignal(reply)
    if (!disconnected.aborted) {
      count(account, bytes)
      disconnected.addEventListener('abort', () => count(account, -bytes))
    }
    send()
  })
}

/** Bounds the memory that one user's calls hold, so that they can neither exhaust it nor delay another's. */
export function limitMemoryPerUser(app: Server): void {
  readLargeBodiesInTurns(app)
  limitUnreadReplies(app)
}

/** Most bodies are small. Those that carry parameters or a host's answers must hold 10,000 shared instances. */
export const BODY_LIMITS = { public: 32 * 1024, usual: 1024 * 1024, large: 32 * 1024 * 1024 }
