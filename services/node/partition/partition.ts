import { mkdir, readdir } from 'node:fs/promises'
import { describeError, UserError } from '#runtime/errors'
import { unlessMissing } from '#runtime/system/files'
import { removeTree } from '#runtime/system/remove-tree'
import { DAY } from '#runtime/time'
import type { Assignment } from '#types/computer'
import type { ChildView } from '#types/instance'
import type { LogQuery, Logs } from '#types/logs'
import type { RunCall, RunResult } from '#types/profile-run'
import type { InstalledRelease, Releases, Surroundings } from '../releases/installer.ts'
import { runProfileProcess, runs } from '../releases/profile-process.ts'
import { endProcessesOf, newPartitionUser, removeTemporaryFilesOf } from '../sandbox/users.ts'
import { appendToProfileLog, noteInProfileLog, pruneLogs, readLogs } from '../state/log-reader.ts'
import type { Deployment, PartitionRecord } from '../state/records.ts'
import { advanced, thisMoment } from '../state/stopwatch.ts'
import { logFile } from '../supervisor/config.ts'
import { forgetKeepers } from '../supervisor/keeper-status.ts'
import type { Supervisor } from '../supervisor/supervisor.ts'
import { type Claim, conflictOf, isSameInstance } from './conflicts.ts'
import type { Subject } from './health.ts'
import { CertificateWatch, certifyInstance, makeOwnedDirectory } from './instance-certificate.ts'

export interface Node extends Surroundings {
  masterUrl: string
  caFile: string
  isolated: boolean
  releases: Releases
  supervisor: Supervisor
}

function refuseConflict(held: Claim, offered: Claim): void {
  const message = conflictOf(held, offered)
  if (message) throw new UserError({ code: 'PARTITION_OCCUPIED', message })
}

/** What can be done to one partition. Each step may be repeated after a crash. */
export class Partition {
  /** Whether it may have processes, also ones that no keeper knows. */
  private mayBeBusy = true
  /** The master does not know its instance. That runs on as it is, and the master is not asked about it. */
  isStranger = false
  private readonly certificate: CertificateWatch

  constructor(
    private readonly node: Node,
    private readonly id: string,
    private record: PartitionRecord | undefined,
  ) {
    this.certificate = new CertificateWatch(node)
  }

  get held(): Assignment | undefined {
    return this.record?.assignment
  }

  get deployment(): Deployment | undefined {
    return this.record?.deployment
  }

  get subject(): Subject {
    const executables = this.deployment?.result.executables ?? []
    return { layout: this.node.layout, partition: this.id, user: this.record?.user, executables }
  }

  /** Takes the partition for an instance. One that holds anybody else's data is never taken. */
  async claim(assignment: Assignment): Promise<void> {
    const directory = this.node.layout.partition(this.id)
    if (this.record) refuseConflict(this.record.assignment, assignment)
    else if ((await unlessMissing(readdir(directory)))?.length) {
      throw new UserError({
        code: 'PARTITION_OCCUPIED',
        message: `${directory} holds the data of an unknown instance. It was left untouched.`,
        remedy: 'Request this service on another computer, or have an administrator move that data away.',
      })
    }
    if (this.record?.assignment.revision === assignment.revision) return
    await this.adopt(this.record ?? { user: this.node.isolated ? newPartitionUser() : undefined }, assignment)
  }

  /** Runs the profile if the request or the release has changed, or its period is over. Returns the time until that. */
  async deploy(signal: AbortSignal): Promise<number> {
    const { record, deployment } = this
    if (!record || this.isStranger) return DAY
    const { release, revision } = record.assignment
    const installed = await this.node.releases.installed(release)
    const { build, periodMs } = installed
    const age = Math.abs(Date.now() - (deployment?.at ?? 0))
    if (age < periodMs && deployment?.revision === revision && deployment.build === build) {
      await this.certificate.look(record)
      return periodMs - age
    }

    const at = Date.now()
    const result = await runs.run(() => this.runProfile(record, installed, signal))
    await this.save({ ...record, deployment: { revision, build, at, result } })
    if (result.outcome === 'done') await this.pruneLogs()
    return periodMs
  }

  /** Runs the services of the last deployment. Returns whether any was started. */
  start(): Promise<boolean> {
    this.mayBeBusy = true
    const programs = this.subject.executables.filter(({ folder }) => folder !== 'promise')
    return this.node.supervisor.setPrograms(this.id, this.record?.user, programs)
  }

  async stop(): Promise<void> {
    await this.node.supervisor.setPrograms(this.id, undefined, [])
    if (this.mayBeBusy && this.record?.user) await endProcessesOf(this.record.user)
    this.mayBeBusy = false
  }

  /** Stops the instance for good, and wipes it once its retention is over. Until then, returns the time left. */
  async destroy(assignment: Assignment): Promise<number | undefined> {
    if (!this.record || !isSameInstance(this.record.assignment, assignment)) return undefined
    const { layout, records, log } = this.node
    const sinceDestroyed = advanced(this.record.sinceDestroyed, thisMoment())
    // Recorded first, so that a restart with no master does not run services on half-wiped data.
    await this.adopt({ ...this.record, sinceDestroyed }, assignment)
    await this.stop()
    const leftMs = (this.record.retentionDays ?? 0) * DAY - sinceDestroyed.elapsedMs
    if (leftMs > 0) return leftMs

    for (const path of [layout.partition(this.id), layout.credentials(this.id), layout.logs(this.id)])
      await removeTree(path)
    const failure = this.record.user && (await removeTemporaryFilesOf(this.record.user))
    if (failure) log.warn(failure)
    await forgetKeepers(layout, this.id)
    await records.forgetPartition(this.id)
    this.record = undefined
    log.info(`Wiped ${assignment.guid} from ${this.id}`)
    return undefined
  }

  note(text: string): void {
    noteInProfileLog(this.node.layout.logs(this.id), text)
  }

  async logs(guid: string, query: LogQuery): Promise<Logs | undefined> {
    return this.held?.guid === guid && !this.isStranger ? readLogs(this.node.layout.logs(this.id), query) : undefined
  }

  private pruneLogs(): Promise<void> {
    const { layout, executables } = this.subject
    const inUse = executables.map((executable) => logFile(layout, this.id, executable))
    return pruneLogs(layout.logs(this.id), inUse)
  }

  /** The longest retention that was ever asked for holds, since a request that forgets its SLA would drop it. */
  private adopt(record: Omit<PartitionRecord, 'assignment'>, assignment: Assignment): Promise<void> {
    const retentionDays = Math.max(record.retentionDays ?? 0, assignment.retentionDays ?? 0)
    return this.save({ ...record, assignment, retentionDays })
  }

  private async save(record: PartitionRecord): Promise<void> {
    await this.node.records.savePartition(record)
    this.record = record
  }

  private async runProfile(
    record: PartitionRecord,
    { profile }: InstalledRelease,
    signal: AbortSignal,
  ): Promise<RunResult> {
    const { layout, master, tools, runner, masterUrl } = this.node
    const { guid } = record.assignment
    const directory = layout.partition(this.id)
    const detail = await master.instance(guid)
    refuseConflict(record.assignment, detail)
    await makeOwnedDirectory(directory, record.user)
    await mkdir(layout.logs(this.id), { recursive: true, mode: 0o700 })

    const answer = async (call: RunCall): Promise<ChildView | null> => {
      if (call.call === 'request') return master.requestChild(guid, call.title, call.request)
      await certifyInstance(this.node, record)
      return null
    }
    const onLog = (text: string): void => appendToProfileLog(layout.logs(this.id), text)
    const instance = { detail, masterUrl, ...layout.instanceTls(this.id) }
    this.mayBeBusy = true
    this.note('Running the profile.')
    try {
      return await runProfileProcess(
        { profile, directory, tools, instance },
        { runner, user: record.user, signal, answer, onLog },
      )
    } catch (error) {
      this.note(describeError(error))
      throw error
    }
  }
}
