import { type MemberClient, parseMember } from '#client/apis/member'
import { type Loop, startLoop } from '#runtime/async/loop'
import { requireValid } from '#runtime/formats/schema'
import { SECOND } from '#runtime/time'
import type { ExportSettings } from '#types/backup'
import { Receipt } from '#types/streaming'
import type { MemberContext } from '../member/context.ts'
import { clientFor } from '../member/peers.ts'
import { SILENCE_SECONDS } from '../streaming/tasks.ts'

const POLL_MS = SECOND / 2

/** Judges from its receipts whether a standby keeps up with the log. */
export class StandbyRecord {
  /** The last receipt that showed the standby to be receiving. */
  private last: { receipt: Receipt; at: number } | undefined
  /** The active instance had this offset when the receipt before was asked for. */
  private due = Number.POSITIVE_INFINITY

  /** `offset` is the active instance's. */
  add(receipt: Receipt, offset: number, now: number): void {
    const before = this.current(now)
    const hasCaughtUp = receipt.offset >= Math.min(offset, this.due)
    this.due = offset
    // A standby that is still fetching old log would hold up commits, and so would one whose disk hangs.
    const isAdvancing = before !== undefined && before.place !== receipt.place
    if (receipt.isReceiving && (hasCaughtUp || isAdvancing)) this.last = { receipt, at: now }
  }

  /** Returns undefined unless the standby keeps up. */
  current(now: number): Receipt | undefined {
    return this.last && now - this.last.at < SILENCE_SECONDS * SECOND ? this.last.receipt : undefined
  }
}

/** Keeps asking one standby how far it has received the log. */
export class ReceiptPoller {
  readonly guid: string
  readonly record = new StandbyRecord()
  private readonly client: MemberClient
  private readonly loop: Loop

  constructor(
    { settings, log }: MemberContext<ExportSettings>,
    readonly url: string,
    primary: { offset(): number; isAwaited(guid: string): boolean },
  ) {
    this.guid = parseMember(url).guid
    this.client = clientFor(settings(), url)
    this.loop = startLoop({ task: `hear ${this.guid}`, log, maxRetryMs: POLL_MS }, async (signal) => {
      const offset = primary.offset()
      const answer = await this.client.streamReceipt(primary.isAwaited(this.guid), signal)
      this.record.add(requireValid(Receipt, answer, "The standby's answer"), offset, performance.now())
      return POLL_MS
    })
  }

  wake(): void {
    this.loop.wake()
  }

  async stop(): Promise<void> {
    await this.loop.stop()
    await this.client.close()
  }
}
