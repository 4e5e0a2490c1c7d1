import { MemberClient, parseMember } from '#client/apis/member'
import { type ClientTls, withClient } from '#client/transport/connection'
import { type Loop, startLoop } from '#runtime/async/loop'
import { describeError, errorCode } from '#runtime/errors'
import { requireValid } from '#runtime/formats/schema'
import type { Logger } from '#runtime/log'
import { prepared } from '#runtime/storage/prepared'
import { backoff, HOUR, SECOND } from '#runtime/time'
import { StandbyStatus } from '#types/failover'
import type { Group } from '../groups/group.ts'
import { recordStandbyReport } from '../groups/member-reports.ts'
import { findGroup, saveGroup } from '../groups/storage.ts'
import { THE_MASTER } from '../store/callers.ts'
import { findInstance } from '../store/instances.ts'
import { excerptOf, storableText } from '../store/report-text.ts'
import type { Store } from '../store/store.ts'
import type { MasterDatabase } from '../store/tables.ts'

const WATCH_PERIOD_MS = 250

/** Finds the groups whose active instance meets its promises, and has not exported in this epoch. */
const dueGroups = prepared((db: MasterDatabase) =>
  db
    .selectFrom('groups')
    .innerJoin('instances', 'guid', 'first_export')
    .select('id')
    .where('first_export', 'is not', null)
    .where('instances.state', '=', 'started')
    .where('status', '=', 'ok')
    .whereRef('reported_revision', '=', 'revision'),
)

interface Attempt {
  failures: number
  retryAt: number
  running?: Promise<void>
}

/**
 * Has each new or newly promoted active instance export at once, so that its standbys need not wait for the schedule.
 * The instance does that only once, so every replica of the master may ask.
 */
export class FirstBackups {
  private readonly attempts = new Map<string, Attempt>()
  private readonly loop: Loop

  constructor(
    private readonly store: Store,
    private readonly trust: ClientTls,
    private readonly log: Logger,
  ) {
    this.loop = startLoop({ task: 'take first backups', log }, (signal) => this.watch(signal))
  }

  async stop(): Promise<void> {
    await this.loop.stop()
    await Promise.all([...this.attempts.values()].map(({ running }) => running))
  }

  private async watch(signal: AbortSignal): Promise<number> {
    const due = new Set((await this.store.read(THE_MASTER, ({ db }) => dueGroups(db, {}))).map(({ id }) => id))
    for (const [id, { running }] of this.attempts) if (!running && !due.has(id)) this.attempts.delete(id)
    for (const id of due) {
      const attempt = this.attempts.get(id) ?? { failures: 0, retryAt: 0 }
      if (attempt.running || attempt.retryAt > performance.now()) continue
      this.attempts.set(id, attempt)
      attempt.running = this.export(id, signal)
        .catch((error) => {
          attempt.failures += 1
          attempt.retryAt = performance.now() + backoff(attempt.failures, SECOND, HOUR)
          // The message may quote the tenant's data, so only its owner gets it.
          this.log.warn(`The first backup of ${id} failed (${errorCode(error)}), and will be tried again.`)
        })
        .finally(() => {
          attempt.running = undefined
        })
    }
    return WATCH_PERIOD_MS
  }

  private async export(id: string, signal: AbortSignal): Promise<void> {
    const group = await this.store.read(THE_MASTER, ({ db }) => findGroup(db, id))
    const url = group?.urls[group.active ?? '']
    if (!url) return
    try {
      await this.call(url, (client) => client.ensureFirstExport(signal))
    } catch (error) {
      if (signal.aborted) return
      await this.note(group, { exportFailure: excerptOf(storableText(describeError(error))) })
      await this.askStandbys(group)
      throw error
    }
    await this.note(group, { exportedIn: group.epoch, exportFailure: null })
  }

  /**
   * Asks the standbys what they hold. Members that still run an earlier release take no first backup and send no
   * report, but may well hold a backup.
   */
  private async askStandbys({ standbys, urls, reports }: Group): Promise<void> {
    for (const guid of Object.values(standbys)) {
      const url = urls[guid]
      if (!url || reports[guid]?.applied) continue
      const status = await this.call(url, (client) => client.standbyStatus()).catch(() => undefined)
      const applied = status && requireValid(StandbyStatus, status, "The standby's answer").applied
      if (!applied) continue
      await this.store.write(THE_MASTER, async (change) => {
        const standby = await findInstance(change.db, guid)
        if (standby)
          await recordStandbyReport(change, standby, { applied: applied.id, warnings: applied.warnings ?? [] })
      })
    }
  }

  private call<T>(url: string, work: (client: MemberClient) => Promise<T>): Promise<T> {
    return withClient(new MemberClient(parseMember(url), this.trust), work)
  }

  private note({ id, epoch }: Group, outcome: Partial<Group>): Promise<void> {
    return this.store.write(THE_MASTER, async (change) => {
      const group = await findGroup(change.db, id)
      if (group?.epoch === epoch) await saveGroup(change, group, { ...group, ...outcome })
    })
  }
}
