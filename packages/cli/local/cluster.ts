import { chmod, rm, stat } from 'node:fs/promises'
import { join } from 'node:path'
import type { MasterClient } from '#client/apis/master'
import { credentialStatus } from '#pki/credential'
import { describeError } from '#runtime/errors'
import { builtinReleases } from '#runtime/installation'
import { formatEndpoint } from '#runtime/system/address'
import { writeAtomically, writeJson } from '#runtime/system/atomic-write'
import { ensureDirectory } from '#runtime/system/directories'
import { exists } from '#runtime/system/files'
import { isRoot } from '#runtime/system/privileges'
import { isolationObstacle } from '#services/node/sandbox/users'
import { NodeLayout } from '#services/node/state/layout'
import { stopServices } from '#services/node/supervisor/without-agent'
import { type ClientSettings, clientFileIn, connectToMaster, formatClientFile } from '../credentials/client-file.ts'
import { note } from '../terminal/output.ts'
import { administratorSettingsOf, controlPlaneCommands } from './control-plane.ts'
import type { ClusterLayout } from './layout.ts'
import { SupervisedProcess } from './supervised-process.ts'

/** Starts and stops the processes of a local cluster. */
export class LocalCluster {
  readonly master: MasterClient
  private readonly client: ClientSettings
  private readonly controlPlane: SupervisedProcess[] = []
  private readonly agents: SupervisedProcess[] = []
  private clusterFileWritten: Promise<void> = Promise.resolve()
  private stopped = false

  constructor(readonly layout: ClusterLayout) {
    this.client = administratorSettingsOf(layout)
    this.master = connectToMaster(this.client)
  }

  async startControlPlane(): Promise<void> {
    const { layout } = this
    const { ca, master } = controlPlaneCommands(layout)
    await ensureDirectory(layout.path('log'))
    await Promise.all([
      this.launch(this.controlPlane, 'ca', ca),
      this.launch(this.controlPlane, 'master', [...master, '--console-listen', formatEndpoint(layout.console)]),
    ])
    await writeAtomically(clientFileIn(layout.directory), formatClientFile(this.client))
  }

  /** Starts the agents, and returns the ids of their computers. */
  async startNodes(): Promise<string[]> {
    const { layout, master } = this
    const flags = await this.isolationFlags()
    // Computers are recognised by their ids, since a title can be changed.
    const known = new Set((await master.computers()).map(({ id }) => id))
    const computers: string[] = []
    // The computers are created one after the other, since the master numbers them in that order.
    for (const computer of layout.computers) {
      if (!known.has(computer) && (await this.wasRemoved(computer))) {
        note(`Note: ${computer} was removed, and is not started.`)
        continue
      }
      if (!known.has(computer)) await master.createComputer(computer)
      computers.push(computer)
    }
    await Promise.all(computers.map((computer) => this.startNode(computer, flags)))
    return computers
  }

  /** Stops everything. The agents go first, so that none restarts a service that is being stopped. */
  async stop(): Promise<void> {
    this.stopped = true
    await Promise.all([this.master.close(), ...this.agents.map((agent) => agent.stop())])
    const results = await Promise.allSettled([
      ...this.layout.computers.map((computer) => stopServices(this.layout.nodeDirectory(computer))),
      ...this.controlPlane.map((child) => child.stop()),
    ])
    this.writeClusterFile()
    await this.clusterFileWritten
    for (const result of results) if (result.status === 'rejected') throw result.reason
  }

  /**
   * Returns whether the computer was removed, in which case the master never gives its id out again. The answer is kept
   * as a file in the node's folder, because the audit trail expires.
   */
  private async wasRemoved(computer: string): Promise<boolean> {
    const directory = this.layout.nodeDirectory(computer)
    const markerFile = join(directory, 'removed')
    if (await exists(markerFile)) return true
    const { items } = await this.master.audit({ subject: computer })
    if (!items.some(({ action }) => action === 'computer.removed')) return false
    await ensureDirectory(directory)
    await writeAtomically(markerFile, '')
    return true
  }

  private async isolationFlags(): Promise<string[]> {
    const { directory } = this.layout
    const reason = await isolationObstacle(directory)
    if (reason) {
      note(`Note: all services run as ${isRoot() ? 'root' : 'you'} and can read each other's files, because ${reason}.`)
      return ['--single-user']
    }
    // The partitions' users must be able to pass through the folder. Its contents are closed to them by their own
    // modes.
    await chmod(directory, ((await stat(directory)).mode & 0o7777) | 0o011)
    return []
  }

  private async startNode(computer: string, flags: string[]): Promise<void> {
    const { layout, master } = this
    const directory = layout.nodeDirectory(computer)
    const nodeLayout = new NodeLayout(directory)
    const tokenFile = nodeLayout.path('enrolment-token')
    await ensureDirectory(directory)
    const certificateStatus = await credentialStatus({ ...nodeLayout.computerCredential, subject: { name: computer } })
    const isKnownToMaster = (await master.credentials(computer)).some(({ kind }) => kind === 'certificate')
    if (certificateStatus === 'unusable' || !isKnownToMaster) {
      await writeAtomically(tokenFile, (await master.createEnrolmentToken({ computer })).token)
    }
    for (const release of builtinReleases()) await master.supply(computer, release)
    await this.launch(this.agents, computer, [
      'node',
      '--dir',
      directory,
      '--master-url',
      layout.masterUrl,
      '--ca-file',
      this.client.caFile,
      '--token-file',
      tokenFile,
      '--listen',
      formatEndpoint(layout.monitorOf(computer)),
      ...flags,
      ...layout.addressesOf(computer).flatMap((address) => ['--address', address]),
    ])
    await rm(tokenFile, { force: true })
  }

  private launch(group: SupervisedProcess[], name: string, parameters: string[]): Promise<void> {
    if (this.stopped) throw new Error('The cluster is stopping.')
    const child = new SupervisedProcess(name, parameters, this.layout.path('log', `${name}.log`), () =>
      this.writeClusterFile(),
    )
    group.push(child)
    return child.ready
  }

  /** Rewrites cluster.json. The writes are queued, so the last one always holds the current state. */
  private writeClusterFile(): void {
    const write = (): Promise<void> => {
      const pids = Object.fromEntries([...this.controlPlane, ...this.agents].map(({ name, pid }) => [name, pid]))
      return writeJson(this.layout.path('cluster.json'), { ...this.client, caUrl: this.layout.caUrl, pids })
    }
    this.clusterFileWritten = this.clusterFileWritten
      .then(write)
      .catch((error) => note(`cluster.json is out of date: ${describeError(error)}`))
  }
}
