import type { GaugeSpec } from '#runtime/http/metrics'
import { formatDate, SECOND } from '#runtime/time'
import type { PbsStatus } from '#types/backup'
import { parseRetention } from '../archive/retention.ts'
import { backupSchedule, type CronSchedule, nextScheduledRun } from '../member/schedule.ts'
import type { PullBackupServer } from './pull-backup.ts'

/** This many failures take about 15 s of retries, so that a peer's restart is not reported as a failure. */
const FAILURES_TO_REPORT = 6
const STALE_GRACE_MS = 10 * SECOND

export function verifySchedule(settings: { 'verify-schedule': string }): CronSchedule {
  return { key: 'resiliency-verify-periodicity', expression: settings['verify-schedule'] }
}

/** A backup is stale once the schedule has named two later times. */
function isStale(schedule: CronSchedule, since: number, now: number): boolean {
  return now > nextScheduledRun(schedule, nextScheduledRun(schedule, since)) + STALE_GRACE_MS
}

/** Reports the PBS's condition: in its status for the owner, in its promise and in its metrics. */
export class PbsHealth {
  /** The reason why the PBS cannot prune or queue its jobs, such as a full disk. */
  catchUpFailure: string | undefined

  constructor(
    private readonly pbs: PullBackupServer,
    private readonly startedAt: number,
  ) {}

  async status(): Promise<PbsStatus> {
    const { archive, member } = this.pbs
    const damage = await this.pbs.damage()
    const applied = await member.state.get('applied')
    return {
      versions: archive.versions.flatMap(({ id, version }) =>
        version ? [{ ...version, damage: damage[id] ?? null }] : [],
      ),
      applied: applied?.id ?? 0,
      appliedTakenAt: applied?.takenAt ?? null,
      failure: (await this.jobFailure(1)) ?? null,
      adopted: (await member.state.get('adopted')) ?? [],
    }
  }

  async failure(): Promise<string | undefined> {
    const settings = this.pbs.member.settings()
    // An unusable retention or schedule throws, and so fails the promise.
    parseRetention(settings.retention)
    nextScheduledRun(verifySchedule(settings), Date.now())
    const failures = [await this.jobFailure(FAILURES_TO_REPORT), this.staleness(), await this.newDamage()]
    return failures.filter(Boolean).join('\n') || undefined
  }

  measures(): GaugeSpec[] {
    const { pbs } = this
    const age = (since: number): number => (Date.now() - since) / SECOND
    const counts = async (): Promise<Record<string, number>> => ({
      kept: pbs.archive.versions.length,
      damaged: Object.keys(await pbs.damage()).length,
    })
    const failures = async (): Promise<Record<string, number>> =>
      Object.fromEntries((await pbs.queue.jobs()).map((job) => [job.name, job.failures]))
    const ages = async (): Promise<Record<string, number>> => {
      const applied = await pbs.member.state.get('applied')
      return { archive: age(this.lastBackupAt()), standby: age(applied ? Date.parse(applied.takenAt) : this.startedAt) }
    }
    const flags = (): Record<string, number> => ({
      stale: Number(Boolean(this.staleness())),
      absent: Number(!pbs.newest),
    })
    return [
      { name: 'slapstack_backup', help: 'Whether the newest backup is stale, or absent.', read: flags },
      {
        name: 'slapstack_backup_age_seconds',
        help: 'Of the newest backup, else of the PBS.',
        label: 'copy',
        read: ages,
      },
      { name: 'slapstack_backup_versions', help: 'In the archive.', read: counts },
      { name: 'slapstack_backup_job_failures', help: 'In a row, of each queued job.', label: 'job', read: failures },
    ]
  }

  /**
   * The earlier of the two times counts, so that an export whose clock is ahead cannot hide that backups have stopped.
   */
  private lastBackupAt(): number {
    const { newest } = this.pbs
    return newest ? Math.min(Date.parse(newest.takenAt), Date.parse(newest.archivedAt)) : this.startedAt
  }

  private staleness(): string | undefined {
    // The archive of a destroyed service has no export, and expects no more backups.
    if (this.pbs.newest && !this.pbs.member.settings().export) return undefined
    const since = this.lastBackupAt()
    if (!isStale(backupSchedule(this.pbs.member.settings()), since, Date.now())) return undefined
    const finding = this.pbs.newest
      ? 'The newest backup is stale: it is of'
      : 'There is no backup, though this PBS has run since'
    return `${finding} ${formatDate(since)}. "slapstack backup run" takes one, or says why it cannot.`
  }

  private async jobFailure(minimumTries: number): Promise<string | undefined> {
    const job = (await this.pbs.queue.failing()).find(({ failures }) => failures >= minimumTries)
    return job ? `The ${job.name} fails: ${job.error}` : this.catchUpFailure
  }

  private async newDamage(): Promise<string | undefined> {
    const accepted = (await this.pbs.member.state.get('acceptedDamage')) ?? []
    const ids = Object.keys(await this.pbs.damage()).filter((id) => !accepted.includes(id))
    if (ids.length === 0) return undefined
    const remedy = 'Check the disk. "slapstack backup verify" says more, and with --accept-damage ends this report.'
    return `These backups are damaged: ${ids.join(', ')}. ${remedy}`
  }
}
