import { UserError } from '#runtime/errors'
import { randomToken } from '#runtime/secrets'
import { SECOND } from '#runtime/time'
import type { LogQuery, LogReply, LogRequest, Logs } from '#types/logs'
import { type Caller, requireComputer } from './callers.ts'
import { instanceFor } from './instances.ts'
import { refused } from './refusals.ts'
import type { Store } from './store.ts'

const ANSWER_LIMIT_MS = 5 * SECOND
const MAX_PENDING_PER_USER = 50

interface Pending {
  request: LogRequest
  computer: string
  user: string
  answer(logs: Logs): void
}

/** Logs stay on their computer. A reader's question goes out with that computer's work, and the master keeps nothing. */
export class LogRelay {
  private readonly pending = new Map<string, Pending>()

  constructor(private readonly store: Store) {}

  async read(caller: Caller, guid: string, { after, lines }: LogQuery): Promise<Logs> {
    const { computer, shared } = await this.store.read(caller, (snapshot) =>
      instanceFor(snapshot, 'read the logs of', guid),
    )
    if (!computer || shared)
      throw refused('NO_LOGS', `${guid} has no partition, and so no logs.`, 'Its status says more.')
    if ([...this.pending.values()].filter(({ user }) => user === caller.id).length >= MAX_PENDING_PER_USER) {
      throw new UserError({ code: 'TOO_MANY_CALLS', status: 429, message: 'Too many of your calls wait for logs.' })
    }
    const id = randomToken()
    let timer: NodeJS.Timeout | undefined
    try {
      return await new Promise<Logs>((answer, reject) => {
        this.pending.set(id, { request: { id, guid, after, lines }, computer, user: caller.id, answer })
        const message = `${computer} did not send the logs of ${guid}.`
        const remedy = 'Check that its agent runs. A stock node keeps its logs in the partition.'
        timer = setTimeout(
          () => reject(new UserError({ code: 'NO_ANSWER', status: 409, message, remedy })),
          ANSWER_LIMIT_MS,
        )
        this.store.topics.announce(computer)
      })
    } finally {
      clearTimeout(timer)
      this.pending.delete(id)
    }
  }

  requestsFor(computer: string): LogRequest[] {
    return [...this.pending.values()].filter((pending) => pending.computer === computer).map(({ request }) => request)
  }

  answer(caller: Caller, computer: string, { id, ...logs }: LogReply): void {
    requireComputer(caller, computer)
    const pending = this.pending.get(id)
    if (pending?.computer === computer && this.pending.delete(id)) pending.answer(logs)
  }
}
