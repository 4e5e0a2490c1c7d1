import { SECOND } from '#runtime/time'
import { markComputerDown } from '../computers/availability.ts'
import { THE_MASTER } from '../store/callers.ts'
import type { Snapshot } from '../store/change.ts'
import type { Store } from '../store/store.ts'
import type { ComputerRow } from '../store/tables.ts'

/** A longer gap between two checks, or between the two clocks, means that this master may have missed calls. */
const STALL_MS = 5 * SECOND

function newlySilent({ db, now }: Snapshot): Promise<ComputerRow[]> {
  return db
    .selectFrom('computers')
    .selectAll()
    .where('down_at', 'is', null)
    .where('silent_at', '<=', now)
    .where('heard_at', 'is not', null)
    .execute()
}

/**
 * Takes silent computers for down. Every computer looks silent to a master that has just started, was stalled or had
 * its clock set ahead, so such a master first listens for as long as a computer may be silent.
 */
export class SilenceWatcher {
  private last: { monotonic: number; wall: number } | undefined
  private listeningSince = 0

  constructor(
    private readonly store: Store,
    private readonly silenceMs: number,
  ) {}

  /** Whether this master has listened for long enough to know which computers are down. */
  get isSure(): boolean {
    const now = performance.now()
    return (
      this.last !== undefined && now - this.last.monotonic < STALL_MS && now - this.listeningSince >= this.silenceMs
    )
  }

  async check(): Promise<void> {
    const silent = await this.store.read(THE_MASTER, newlySilent)
    this.noteTime()
    if (silent.length === 0 || !this.isSure) return
    await this.store.write(THE_MASTER, async (change) => {
      this.noteTime()
      if (this.isSure) for (const computer of await newlySilent(change)) await markComputerDown(change, computer)
    })
  }

  private noteTime(): void {
    const { last } = this
    const now = { monotonic: performance.now(), wall: this.store.clock() }
    const hasStalled = !last || now.monotonic - last.monotonic > STALL_MS || Math.abs(now.wall - last.wall) > STALL_MS
    if (hasStalled) this.listeningSince = now.monotonic
    this.last = now
  }
}
