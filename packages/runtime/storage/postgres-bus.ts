import { randomBytes } from 'node:crypto'
import { type Kysely, sql } from 'kysely'
import pg from 'pg'
import { type Loop, startLoop } from '../async/loop.ts'
import type { Logger } from '../log.ts'
import { SECOND, sleep } from '../time.ts'
import { clientSettings } from './postgres-client.ts'
import type { Bus, BusListener } from './storage.ts'

/** A notification holds less than 8,000 bytes, so a message is sent in pieces. */
const PIECES = /.{1,7900}/g
const PING_MS = 3 * SECOND

/** Carries messages between replicas by NOTIFY, which sends them at the commit, together and in order. */
export class PostgresBus implements Bus {
  /** This promise resolves after the first attempt to listen, whether that succeeded or not. */
  readonly started: Promise<void>
  private readonly loop: Loop
  private pieces: string[] = []

  constructor(
    private readonly url: string,
    private readonly channel: string,
    private readonly listener: BusListener,
    log: Logger,
  ) {
    let markStarted: () => void
    this.started = new Promise((resolve) => {
      markStarted = resolve
    })
    this.loop = startLoop({ task: 'hear the other replicas', log, maxRetryMs: SECOND / 2 }, (signal) =>
      this.listen(signal, () => markStarted()).finally(() => markStarted()),
    )
  }

  async send<Tables>(db: Kysely<Tables>, message: string): Promise<void> {
    const pieces = Buffer.from(message).toString('base64').match(PIECES) ?? []
    // Each payload is "ID PIECES-TO-COME PIECE". The id is needed because the server drops a notification that equals
    // another of the same transaction.
    const id = randomBytes(6).toString('hex')
    const payloads = pieces.map((piece, index) => `${id} ${pieces.length - 1 - index} ${piece}`)
    await sql`select pg_notify(${this.channel}, payload) from unnest(${payloads}::text[]) as payload`.execute(db)
  }

  stop(): Promise<void> {
    return this.loop.stop()
  }

  private receive(payload: string): void {
    const [, toCome, piece = ''] = payload.split(' ')
    this.pieces.push(piece)
    if (toCome === '0') this.listener.onMessage(Buffer.from(this.pieces.splice(0).join(''), 'base64').toString())
  }

  private async listen(stopping: AbortSignal, onListening: () => void): Promise<number> {
    const client = new pg.Client({ ...clientSettings(this.url), query_timeout: PING_MS })
    const ended = new AbortController()
    const end = (): void => ended.abort()
    stopping.addEventListener('abort', end)
    client.on('error', end).on('notification', ({ payload = '' }) => this.receive(payload))
    this.pieces = []
    try {
      await client.connect()
      await client.query(`listen ${this.channel}`)
      this.listener.onConnect()
      onListening()
      while (!ended.signal.aborted) {
        await client.query('select 1')
        await sleep(PING_MS, ended.signal)
      }
      return 0
    } finally {
      stopping.removeEventListener('abort', end)
      // The close is not awaited, because a server that is cut off would never confirm it.
      client.end().catch(() => undefined)
    }
  }
}
