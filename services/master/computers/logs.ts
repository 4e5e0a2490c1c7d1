import { UserError } from '#runtime/errors'
import { randomToken } from '#runtime/secrets'
import { SECOND } from '#runtime/time'
import type { LogQuery, LogReply, LogRequest, Logs } from '#types/logs'
import { instanceFor } from '../access/lookup.ts'
import { requireActsForComputer } from '../access/rights.ts'
import { Redactor } from '../bindings/redactor.ts'
import { refused } from '../errors.ts'
import { supplyOf } from '../releases/supplies.ts'
import type { Caller } from '../store/callers.ts'
import type { Store } from '../store/store.ts'

const ANSWER_LIMIT_MS = 5 * SECOND
const MAX_PENDING_PER_USER = 50

interface PendingRequest {
  request: LogRequest
  computer: string
}

interface Reader {
  user: string
  answer(logs: Logs): void
}

/**
 * Fetches logs from the computer that keeps them, and stores nothing. A reader's request is broadcast to all masters,
 * and goes out with the computer's work from whichever master that computer calls.
 */
export class LogRelay {
  private readonly pending = new Map<string, PendingRequest>()
  private readonly readers = new Map<string, Reader>()

  constructor(private readonly store: Store) {
    store.storage.subscribe('log question', (pending: PendingRequest) => {
      const { id } = pending.request
      this.pending.set(id, pending)
      setTimeout(() => this.pending.delete(id), ANSWER_LIMIT_MS).unref()
      store.topics.announce(pending.computer)
    })
    store.storage.subscribe('log reply', ({ id, ...logs }: LogReply) => {
      this.pending.delete(id)
      this.readers.get(id)?.answer(logs)
    })
  }

  async read(caller: Caller, guid: string, query: LogQuery): Promise<Logs> {
    const { computer, shared, redactor } = await this.store.read(caller, async (snapshot) => {
      const instance = await instanceFor(snapshot, 'read the logs of', guid)
      return { ...instance, redactor: await Redactor.of(snapshot, instance.root) }
    })
    if (!computer || shared)
      throw refused('NO_LOGS', `${guid} has no partition, and so no logs.`, 'Its status says more.')
    const { cursor, items } = await this.ask(caller, computer, { guid }, query)
    return { cursor, items: items.map(({ source, text }) => ({ source, text: redactor.mask(text) })) }
  }

  async readBuilds(caller: Caller, computer: string, release: string, query: LogQuery): Promise<Logs> {
    await this.store.read(caller, ({ db }) => supplyOf(db, computer, release))
    return this.ask(caller, computer, { guid: '', release }, query)
  }

  requestsFor(computer: string): LogRequest[] {
    return [...this.pending.values()].filter((one) => one.computer === computer).map(({ request }) => request)
  }

  async answer(caller: Caller, computer: string, reply: LogReply): Promise<void> {
    requireActsForComputer(caller, computer)
    if (this.pending.get(reply.id)?.computer !== computer) return
    this.pending.delete(reply.id)
    await this.store.storage.broadcast('log reply', reply)
  }

  private async ask(
    caller: Caller,
    computer: string,
    subject: Pick<LogRequest, 'guid' | 'release'>,
    { after, lines }: LogQuery,
  ): Promise<Logs> {
    if ([...this.readers.values()].filter(({ user }) => user === caller.id).length >= MAX_PENDING_PER_USER) {
      throw new UserError({ code: 'TOO_MANY_CALLS', status: 429, message: 'Too many of your calls wait for logs.' })
    }
    const id = randomToken()
    let timer: NodeJS.Timeout | undefined
    try {
      return await new Promise<Logs>((answer, reject) => {
        this.readers.set(id, { user: caller.id, answer })
        const message = `${computer} did not send the logs of ${subject.release ?? subject.guid}.`
        const remedy = 'Check that its agent runs. A stock node keeps its logs in the partition.'
        timer = setTimeout(
          () => reject(new UserError({ code: 'NO_ANSWER', status: 409, message, remedy })),
          ANSWER_LIMIT_MS,
        )
        this.store.storage
          .broadcast('log question', { request: { id, ...subject, after, lines }, computer })
          .catch(reject)
      })
    } finally {
      clearTimeout(timer)
      this.readers.delete(id)
    }
  }
}
