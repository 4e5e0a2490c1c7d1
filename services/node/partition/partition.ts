import { readdir } from 'node:fs/promises'
import { UserError } from '#runtime/errors'
import { unlessMissing } from '#runtime/system/files'
import { DAY } from '#runtime/time'
import type { Assignment } from '#types/computer'
import type { LogQuery, Logs } from '#types/logs'
import type { RunResult } from '#types/profile-run'
import { runnerSlots } from '../releases/profile-process.ts'
import type { InstalledRelease } from '../releases/store.ts'
import { Sandbox } from '../sandbox/sandbox.ts'
import { newPartitionUser } from '../sandbox/users.ts'
import { readLogs } from '../state/log-reader.ts'
import { noteInProfileLog, pruneLogs } from '../state/profile-log.ts'
import type { Deployment, PartitionRecord } from '../state/records.ts'
import { advanceStopwatch, readClock } from '../state/stopwatch.ts'
import { logFile } from '../supervisor/config.ts'
import type { SupervisedPartition } from '../supervisor/service-states.ts'
import { deployedBuild, executablesOf } from './builds.ts'
import { isSameInstance, refuseConflict } from './conflicts.ts'
import { CertificateChecker } from './instance-certificate.ts'
import { runInstanceProfile } from './instance-profile.ts'
import type { NodeContext } from './node-context.ts'
import { wipePartition } from './wipe.ts'

/** A profile that did not run has declared nothing, so each service stays as auxiliary as it was. */
function withEarlierDeclarations(result: RunResult, deployment: Deployment | undefined): RunResult {
  const earlier = deployment?.result.executables ?? []
  const executables = result.executables.map((executable) => {
    const same = earlier.find(({ folder, name }) => folder === executable.folder && name === executable.name)
    return { ...executable, isAuxiliary: executable.isAuxiliary ?? same?.isAuxiliary }
  })
  return { ...result, executables }
}

/** One partition of this computer, and the steps that a worker takes on it. Each step may be repeated after a crash. */
export class LocalPartition {
  /** Whether the partition may have processes, including some that no keeper knows. */
  private mayHaveProcesses = true
  /** If the master does not know the instance, the instance runs on as it is and the master is not asked about it. */
  isUnknownToMaster = false
  /** The build that reports name. It changes only after the services have restarted. */
  runningBuild: string | undefined
  /** This is undefined while the partition is free. */
  sandbox: Sandbox | undefined
  private readonly certificate: CertificateChecker

  constructor(
    private readonly node: NodeContext,
    private readonly id: string,
    private record: PartitionRecord | undefined,
  ) {
    this.certificate = new CertificateChecker(node)
    this.runningBuild = record && deployedBuild(record)
    this.sandbox = record && this.sandboxOf(record)
  }

  /** Returns the assignment that the partition's record holds, or undefined if the partition is free. */
  get held(): Assignment | undefined {
    return this.record?.assignment
  }

  get deployment(): Deployment | undefined {
    return this.record?.deployment
  }

  get supervised(): SupervisedPartition {
    const executables = this.deployment ? executablesOf(this.deployment) : []
    return { layout: this.node.layout, partition: this.id, executables }
  }

  /** Takes the partition for an instance. A partition that holds any other instance's data is never taken. */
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
    const { record } = this
    const { tools, sandboxHost } = this.node
    // The master sets the order of an upgrade, so a partition keeps its build until an assignment names the agent's.
    const build = !record || assignment.build === tools.build ? tools.build : record.build
    if (record?.assignment.revision === assignment.revision && record.build === build) return
    const tenant = record ?? { user: sandboxHost.isolated ? newPartitionUser() : undefined, isEnclosed: true }
    await this.saveAssignment({ ...tenant, build }, assignment)
    if (record) return
    this.runningBuild = build
    // What the master did not know was the partition's last instance.
    this.isUnknownToMaster = false
  }

  /**
   * Readies the sandbox. Services that an earlier release started must restart to enter it. An upgrade disturbs no
   * service, so that waits until none runs, or until the instance is given limits.
   */
  async prepare(): Promise<void> {
    const { record, node, id } = this
    if (!record) return
    const { limits } = record.assignment
    if (!record.isEnclosed && (limits || !(await node.supervisor.keeperPids()).has(id))) {
      await this.stop()
      await this.save({ ...record, isEnclosed: true })
    }
    await this.sandbox?.prepare(limits ?? {}, { isNew: !record.deployment && !this.isUnknownToMaster })
  }

  /**
   * Runs the profile if the request or the partition's build has changed, or if its period is over. Returns the time until the
   * next periodic run.
   */
  async deploy(signal: AbortSignal): Promise<number> {
    const { record, sandbox, deployment } = this
    if (!record || !sandbox || this.isUnknownToMaster) return DAY
    const { release, revision } = record.assignment
    const installed = await this.node.releases.installed(release)
    const { periodMs } = installed
    const age = Math.abs(Date.now() - (deployment?.at ?? 0))
    if (age < periodMs && deployment?.revision === revision && deployment.programBuild === record.build) {
      await this.certificate.check(record)
      return periodMs - age
    }

    const at = Date.now()
    const result = await runnerSlots.run(() => this.runProfile(record, sandbox, installed, signal))
    await this.save({ ...record, deployment: { revision, programBuild: record.build, at, result } })
    if (result.outcome === 'done') await this.pruneLogs()
    return periodMs
  }

  /** Runs the services of the last deployment. Returns whether any was started. */
  async start(): Promise<boolean> {
    if (!this.sandbox) return false
    this.mayHaveProcesses = true
    const programs = this.supervised.executables.filter(({ folder }) => folder !== 'promise')
    const startedAny = await this.node.supervisor.setPrograms(this.id, this.sandbox, programs)
    this.runningBuild = this.record && deployedBuild(this.record)
    return startedAny
  }

  async stop(): Promise<void> {
    await this.node.supervisor.stopPrograms(this.id)
    if (this.mayHaveProcesses && this.record?.user) await this.sandbox?.killAll()
    this.mayHaveProcesses = false
    this.runningBuild = this.record && deployedBuild(this.record)
  }

  /**
   * Stops the instance for good, and wipes it once its retention is over. Until then, it returns the time left. The copy
   * that a move has left behind has no retention.
   */
  async destroy(assignment: Assignment): Promise<number | undefined> {
    if (!this.record || !this.sandbox || !isSameInstance(this.record.assignment, assignment)) return undefined
    const sinceDestroyed = advanceStopwatch(this.record.sinceDestroyed, readClock())
    // The destruction is recorded first, so that a restart with no master does not run services on half-wiped data.
    await this.saveAssignment({ ...this.record, sinceDestroyed }, assignment)
    await this.stop()
    const leftMs = (this.record.retentionDays ?? 0) * DAY - sinceDestroyed.elapsedMs
    if (leftMs > 0 && !assignment.hasMoved) return leftMs

    await wipePartition(this.node, this.record, this.sandbox)
    this.record = undefined
    this.sandbox = undefined
    return undefined
  }

  /** Writes a line into the partition's profile log. */
  note(text: string): void {
    noteInProfileLog(this.node.layout.logs(this.id), text)
  }

  async logs(guid: string, query: LogQuery): Promise<Logs | undefined> {
    return this.held?.guid === guid && !this.isUnknownToMaster
      ? readLogs(this.node.layout.logs(this.id), query)
      : undefined
  }

  private pruneLogs(): Promise<void> {
    const { layout, executables } = this.supervised
    const inUse = executables.map((executable) => logFile(layout, this.id, executable))
    return pruneLogs(layout.logs(this.id), inUse)
  }

  /**
   * Saves an assignment. The longest retention ever asked for holds, since a request that forgets its SLA would drop
   * it.
   */
  private saveAssignment(record: Omit<PartitionRecord, 'assignment'>, assignment: Assignment): Promise<void> {
    const retentionDays = Math.max(record.retentionDays ?? 0, assignment.retentionDays ?? 0)
    return this.save({ ...record, assignment, retentionDays })
  }

  private async save(record: PartitionRecord): Promise<void> {
    await this.node.records.savePartition(record)
    if (!this.sandbox || record.isEnclosed !== this.record?.isEnclosed) this.sandbox = this.sandboxOf(record)
    this.record = record
  }

  private sandboxOf({ assignment, user, isEnclosed = false }: PartitionRecord): Sandbox {
    return new Sandbox(this.node.sandboxHost, this.id, { guid: assignment.guid, user, isEnclosed })
  }

  private async runProfile(
    record: PartitionRecord,
    sandbox: Sandbox,
    { profile }: InstalledRelease,
    signal: AbortSignal,
  ): Promise<RunResult> {
    const detail = await this.node.master.instance(record.assignment.guid)
    refuseConflict(record.assignment, detail)
    this.mayHaveProcesses = true
    const result = await runInstanceProfile(this.node, { record, sandbox, detail, profile, signal })
    return detail.waitingFor ? withEarlierDeclarations(result, record.deployment) : result
  }
}
