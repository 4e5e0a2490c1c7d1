import { sha256 } from '#runtime/secrets'
import { StateFile } from '#runtime/storage/state-file'
import type { TextMap } from '#types/common'
import type { Site } from '#types/frontend'

/** A site that was accepted, kept so that it need not be read again while `source` stays the same. */
export interface Reading {
  source: string
  /** As the master gave them. They stand in while a later change is refused. */
  parameters?: TextMap
  site: Site
  /** Of all that the nodes and KeDiFa are told of it. */
  digest: string
  /** What it takes of the frontend's limit. */
  room: number
  tokenSha256?: string
  warnings: string[]
}

/** What a plan has settled for a site. */
export interface Holding {
  reference: string
  /** Undefined if it is not served. */
  reading?: Reading
  /** The names that it holds. */
  names: string[]
  isAuthorised: boolean
}

interface Entry {
  /** The names that a site holds which is not served. */
  names?: string[]
  reading?: Reading
  authorised?: true
  /** The serial of the plan that first told the children of it as it is. */
  since: number
}

export interface Remembered<T> {
  value: T
  /** When it must be worked out again. */
  until?: number
}

interface Stored {
  serial: number
  /** The highest serial that a healthy node has confirmed. */
  served: number
  sites: Record<string, Entry>
  memos: Record<string, Remembered<unknown>>
}

export function digestOf(text: string): string {
  return sha256(text).slice(0, 20)
}

/** What the root remembers from one plan to the next. Losing it costs only the age of the claims to names. */
export class Ledger {
  private readonly next: Stored
  private readonly newSerial: number
  /** How often `remember` was called. */
  recalls = 0

  constructor(
    readonly now: number,
    private readonly last: Stored = { serial: 0, served: 0, sites: {}, memos: {} },
  ) {
    this.next = { ...last, sites: {}, memos: {} }
    // It follows the clock, so that it still rises after the ledger was lost.
    this.newSerial = Math.max(now, last.serial + 1)
  }

  static async update<T>(path: string, work: (ledger: Ledger) => Promise<T>): Promise<T> {
    const file = new StateFile<Stored>(path, 1)
    const ledger = new Ledger(Date.now(), await file.read())
    const result = await work(ledger)
    await file.write(ledger.next)
    return result
  }

  /** The ledger that the next plan would find. */
  successor(now: number): Ledger {
    return new Ledger(now, this.next)
  }

  get serial(): number {
    return this.next.serial
  }

  readingOf(reference: string): Reading | undefined {
    return this.last.sites[reference]?.reading
  }

  namesHeldBy(reference: string): string[] {
    return this.readingOf(reference)?.site.names ?? this.last.sites[reference]?.names ?? []
  }

  wasAuthorised(reference: string): boolean {
    return this.last.sites[reference]?.authorised ?? false
  }

  /** Returns the serial from which the children know the site as it is now. */
  enter({ reference, names, reading, isAuthorised }: Holding): number {
    const known = this.last.sites[reference]
    const since = known && known.reading?.digest === reading?.digest ? known.since : this.newSerial
    const authorised = isAuthorised || undefined
    this.next.sites[reference] = reading ? { reading, since, authorised } : { names, since, authorised }
    this.next.serial = Math.max(this.next.serial, since)
    return since
  }

  /** Returns the highest serial that any node has served so far. */
  confirm(serials: readonly number[]): number {
    this.next.served = Math.max(this.last.served, ...serials.filter((serial) => serial <= this.last.serial))
    return this.next.served
  }

  /** For work that is too slow to repeat at every change of any site. */
  async remember<T>(inputs: unknown, work: () => Promise<Remembered<T>>): Promise<T> {
    this.recalls += 1
    const key = digestOf(JSON.stringify(inputs))
    const known = (this.next.memos[key] ?? this.last.memos[key]) as Remembered<T> | undefined
    const memo = known && (known.until ?? Number.POSITIVE_INFINITY) > this.now ? known : await work()
    this.next.memos[key] = memo
    return memo.value
  }
}
