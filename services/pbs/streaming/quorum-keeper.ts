import { SECOND } from '#runtime/time'
import type { MemberSettings } from '#types/backup'
import type { QuorumRecord, QuorumReport } from '#types/streaming'

/** Followers get this long to connect again before commits stop waiting for them. */
const GRACE_MS = 2 * SECOND
const CONFIRMATION_MS = 2 * SECOND
const POLL_MS = 20
/** A master that was restored has forgotten the quorum, so the record is read again after this time. */
const REFRESH_MS = 10 * SECOND
/** No follower has this name, so commits that wait for it wait for ever. */
export const NOBODY = 'nobody'

/** A follower that is connected, and has caught up. */
export interface ConnectedFollower {
  guid: string
  /** It has the log on its disk up to this offset. */
  offset: number
}

/** All that a quorum keeper can see and do. The simulation has a driver of its own. */
export interface QuorumDriver {
  now(): number
  sleep(ms: number): Promise<void>
  mode(): MemberSettings['replication']
  followers(): Promise<ConnectedFollower[]>
  /** Returns the offset up to which the active instance has its log on disk. */
  offset(): Promise<number>
  /**
   * Has each commit wait for one of these followers, or for none if the list is empty. Returns once no commit can be
   * acknowledged in any other way. The setting outlasts a crash.
   */
  waitFor(guids: readonly string[]): Promise<void>
  report(report: Pick<QuorumReport, 'following' | 'change'>): Promise<QuorumRecord>
}

function isSameSet(one: readonly string[], other: readonly string[]): boolean {
  return one.length === other.length && one.every((guid) => other.includes(guid))
}

/** An empty quorum promises nothing, so it stays empty whatever is added. */
function unionOf(one: readonly string[], other: readonly string[]): string[] {
  return one.length === 0 || other.length === 0 ? [] : [...new Set([...one, ...other])]
}

/**
 * Keeps the followers that commits wait for in line with the master's record of the quorum.
 *
 * The record must always name a follower that has the last acknowledged commit, or be empty. So a change takes three
 * steps, and may be interrupted after any of them:
 * 1. The master records the old members and the new ones together.
 * 2. Commits begin to wait for the new members, and one of those catches up with all that was committed before.
 * 3. The master records the new members alone.
 *
 * The first step is taken even if it adds nobody. It raises the serial, so that a late third step of an earlier change
 * is refused.
 */
export class QuorumKeeper {
  private record: QuorumRecord | undefined
  private reported: { following: string[]; at: number } | undefined
  /** The followers that commits wait for. They are unknown at first, and during a change. */
  private awaited: readonly string[] | undefined
  private followedAt: number | undefined

  constructor(private readonly driver: QuorumDriver) {}

  /** Whether the master knows that commits wait for nobody. */
  get isAlone(): boolean {
    return this.awaited?.length === 0
  }

  async step(): Promise<void> {
    const following = await this.following()
    const record = await this.currentRecord(following)
    const wanted = this.wantedMembers(record, following)
    if (!wanted) return
    const isBlocking = wanted.length === 0 && this.driver.mode() === 'strict'
    const awaited = isBlocking ? [NOBODY] : wanted
    if (this.awaited && isSameSet(this.awaited, awaited) && isSameSet(record.members, wanted)) return

    this.awaited = undefined
    const widened = await this.report(following, { serial: record.serial, members: unionOf(record.members, wanted) })
    await this.driver.waitFor(awaited)
    if (!isSameSet(widened.members, wanted)) {
      if (!(await this.hasCaughtUp(wanted))) return
      await this.report(following, { serial: widened.serial, members: wanted })
    }
    this.awaited = awaited
  }

  private async following(): Promise<string[]> {
    try {
      return (await this.driver.followers()).map(({ guid }) => guid)
    } catch (error) {
      // The database is restarting, so its followers get the grace period anew.
      this.followedAt = undefined
      throw error
    }
  }

  /** Returns undefined if the quorum should stay as it is for now. */
  private wantedMembers({ members, eligible }: QuorumRecord, following: readonly string[]): string[] | undefined {
    const mode = this.driver.mode()
    if (mode !== 'sync' && mode !== 'strict') return []
    const now = this.driver.now()
    const present = following.filter((guid) => eligible.includes(guid))
    if (present.length > 0 || this.followedAt === undefined) this.followedAt = now
    if (present.length > 0 || members.length === 0) return present
    return mode === 'strict' || now - this.followedAt < GRACE_MS ? undefined : []
  }

  private async hasCaughtUp(members: readonly string[]): Promise<boolean> {
    const { driver } = this
    const start = driver.now()
    const committed = await driver.offset()
    while (driver.now() - start < CONFIRMATION_MS) {
      const followers = await driver.followers()
      if (followers.some(({ guid, offset }) => members.includes(guid) && offset >= committed)) return true
      await driver.sleep(POLL_MS)
    }
    return false
  }

  private async currentRecord(following: string[]): Promise<QuorumRecord> {
    const { record, reported } = this
    const isFresh = reported && isSameSet(reported.following, following) && this.driver.now() - reported.at < REFRESH_MS
    return record && isFresh ? record : this.report(following)
  }

  private async report(following: string[], change?: QuorumReport['change']): Promise<QuorumRecord> {
    // A call that fails may still have changed the record.
    this.record = undefined
    this.record = await this.driver.report({ following, change })
    this.reported = { following, at: this.driver.now() }
    return this.record
  }
}
