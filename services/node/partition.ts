import { chown, mkdir, readdir, readFile } from 'node:fs/promises'
import { credentialStanding, ensureCertificate } from '#pki/credential'
import { describeError, UserError } from '#runtime/errors'
import { type Owner, unlessMissing, writeAtomically } from '#runtime/files'
import { removeTree } from '#runtime/remove-tree'
import { DAY } from '#runtime/time'
import type { Assignment } from '#types/computer'
import type { Executable } from '#types/profile-run'
import { discardIfRevoked } from './enrolment.ts'
import { findFailure } from './health.ts'
import { runProfileProcess } from './profile-process.ts'
import type { Deployment, PartitionRecord } from './records.ts'
import type { Releases, Surroundings } from './releases.ts'
import type { Supervisor } from './supervisor.ts'
import { newPartitionUser } from './users.ts'

export interface Node extends Surroundings {
  masterUrl: string
  caFile: string
  isolated: boolean
  releases: Releases
  supervisor: Supervisor
}

async function makeOwnedDirectory(path: string, owner: Owner | undefined): Promise<void> {
  await mkdir(path, { recursive: true, mode: 0o750 })
  if (owner) await chown(path, owner.uid, owner.gid)
}

/** What can be done to one partition. Each step may be repeated after a crash. */
export class Partition {
  constructor(
    private readonly node: Node,
    private readonly id: string,
    private record: PartitionRecord | undefined,
  ) {}

  get deployment(): Deployment | undefined {
    return this.record?.deployment
  }

  /** Takes the partition for an instance. One that holds anybody else's data is never taken. */
  async claim(assignment: Assignment): Promise<void> {
    const directory = this.node.layout.partition(this.id)
    const foreign = this.record
      ? this.record.assignment.guid !== assignment.guid
      : Boolean((await unlessMissing(readdir(directory)))?.length)
    if (foreign) {
      throw new UserError({
        code: 'PARTITION_OCCUPIED',
        message: `${directory} holds the data of ${this.record?.assignment.guid ?? 'an unknown instance'}. It was left untouched.`,
        remedy: 'Request this service on another computer, or have an administrator move that data away.',
      })
    }
    if (this.record?.assignment.revision === assignment.revision) return
    const fresh = { user: this.node.isolated ? newPartitionUser() : undefined }
    await this.save({ ...(this.record ?? fresh), assignment })
  }

  /** Runs the profile if the request or the release has changed, and at least daily. */
  async deploy(signal: AbortSignal): Promise<void> {
    const { record, deployment } = this
    if (!record) return
    const { layout, releases, tools, masterUrl } = this.node
    const { guid, release, revision } = record.assignment
    const { profile, build } = await releases.installed(release)
    const recent = deployment && Math.abs(Date.now() - deployment.at) < DAY
    if (recent && deployment.revision === revision && deployment.build === build) return

    const directory = layout.partition(this.id)
    await makeOwnedDirectory(directory, record.user)
    await mkdir(layout.logs(this.id), { recursive: true, mode: 0o700 })
    await this.certify(record)
    const instance = { guid, masterUrl, ...layout.instanceTls(this.id) }
    const result = await runProfileProcess({ profile, directory, tools, instance }, record.user, signal)
    await this.save({ ...record, deployment: { revision, build, at: Date.now(), result } })
  }

  /** Runs the services of the last deployment, or none. Returns whether any was started. */
  setRunning(running: boolean): Promise<boolean> {
    const programs = running ? this.executables.filter(({ folder }) => folder !== 'promise') : []
    return this.node.supervisor.setPrograms(this.id, this.record?.user, programs)
  }

  findFailure(signal: AbortSignal): Promise<string | undefined> {
    const { layout, supervisor } = this.node
    return findFailure(
      { layout, supervisor, partition: this.id, user: this.record?.user, executables: this.executables },
      signal,
    )
  }

  /** Wipes the partition, if it is this instance's. */
  async destroy(assignment: Assignment): Promise<void> {
    if (this.record?.assignment.guid !== assignment.guid) return
    const { layout, records, log } = this.node
    // Recorded first, so that a restart with no master does not run services on half-wiped data.
    await this.save({ ...this.record, assignment })
    await this.setRunning(false)
    for (const path of [layout.partition(this.id), layout.credentials(this.id), layout.logs(this.id)])
      await removeTree(path)
    await records.forgetPartition(this.id)
    this.record = undefined
    log.info(`Wiped ${assignment.guid} from ${this.id}`)
  }

  private get executables(): Executable[] {
    return this.deployment?.result.executables ?? []
  }

  private async save(record: PartitionRecord): Promise<void> {
    await this.node.records.savePartition(record)
    this.record = record
  }

  /** The files stay the agent's, and the partition's group may read them. */
  private async certify({ assignment: { guid }, user }: PartitionRecord): Promise<void> {
    const { layout, master, caFile, log } = this.node
    const owner = user && { uid: 0, gid: user.gid }
    const fileOptions = { owner, mode: owner ? 0o640 : 0o600 }
    const tls = layout.instanceTls(this.id)
    await makeOwnedDirectory(layout.credentials(this.id), owner)
    await writeAtomically(tls.caFile, await readFile(caFile), fileOptions)

    const credential = { ...tls, holder: { name: guid }, fileOptions }
    await discardIfRevoked(this.node, credential)
    try {
      await ensureCertificate(credential, (csr) => master.instanceCertificate(guid, csr))
    } catch (error) {
      if ((await credentialStanding(credential)) === 'unusable') throw error
      log.warn(`Could not renew the certificate of ${guid}, which is still valid: ${describeError(error)}`)
    }
  }
}
