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
import { administratorOf, commandsOf } from './control-plane.ts'
import type { Shape } from './layout.ts'
import { Child } from './supervised-process.ts'

/** The processes of a local cluster. */
export class Cluster {
  readonly master: MasterClient
  private readonly client: ClientSettings
  private readonly controlPlane: Child[] = []
  private readonly agents: Child[] = []
  private published: Promise<void> = Promise.resolve()
  private stopped = false

  constructor(readonly shape: Shape) {
    this.client = administratorOf(shape)
    this.master = connectToMaster(this.client)
  }

  async startControlPlane(): Promise<void> {
    const { shape } = this
    const { ca, master } = commandsOf(shape)
    await ensureDirectory(shape.path('log'))
    await Promise.all([
      this.launch(this.controlPlane, 'ca', ca),
      this.launch(this.controlPlane, 'master', [...master, '--console-listen', formatEndpoint(shape.console)]),
    ])
    await writeAtomically(clientFileIn(shape.directory), formatClientFile(this.client))
  }

  /** Returns the computers that it has started. */
  async startNodes(): Promise<string[]> {
    const { shape, master } = this
    const flags = await this.isolationFlags()
    // They are known by their ids, since a title can be changed.
    const known = new Set((await master.computers()).map(({ id }) => id))
    const computers: string[] = []
    // One after the other, since the master numbers computers in this order.
    for (const computer of shape.computers) {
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

  /** Agents go first, so that none restarts a service that is being stopped. */
  async stop(): Promise<void> {
    this.stopped = true
    await Promise.all([this.master.close(), ...this.agents.map((agent) => agent.stop())])
    const results = await Promise.allSettled([
      ...this.shape.computers.map((computer) => stopServices(this.shape.nodeDirectory(computer))),
      ...this.controlPlane.map((child) => child.stop()),
    ])
    this.publish()
    await this.published
    for (const result of results) if (result.status === 'rejected') throw result.reason
  }

  /** The master never gives its id out again. A mark in its folder outlasts the audit trail. */
  private async wasRemoved(computer: string): Promise<boolean> {
    const directory = this.shape.nodeDirectory(computer)
    const mark = join(directory, 'removed')
    if (await exists(mark)) return true
    const { items } = await this.master.audit({ subject: computer })
    if (!items.some(({ action }) => action === 'computer.removed')) return false
    await ensureDirectory(directory)
    await writeAtomically(mark, '')
    return true
  }

  private async isolationFlags(): Promise<string[]> {
    const { directory } = this.shape
    const obstacle = await isolationObstacle(directory)
    if (obstacle) {
      note(
        `Note: all services run as ${isRoot() ? 'root' : 'you'} and can read each other's files, because ${obstacle}.`,
      )
      return ['--single-user']
    }
    // The partitions' users must pass through it. What it holds is closed to them by its own modes.
    await chmod(directory, ((await stat(directory)).mode & 0o7777) | 0o011)
    return []
  }

  private async startNode(computer: string, flags: string[]): Promise<void> {
    const { shape, master } = this
    const directory = shape.nodeDirectory(computer)
    const layout = new NodeLayout(directory)
    const tokenFile = layout.path('enrolment-token')
    await ensureDirectory(directory)
    const standing = await credentialStatus({ ...layout.computerCredential, subject: { name: computer } })
    const onRecord = (await master.credentials(computer)).some(({ kind }) => kind === 'certificate')
    if (standing === 'unusable' || !onRecord) {
      await writeAtomically(tokenFile, (await master.createEnrolmentToken({ computer })).token)
    }
    for (const release of builtinReleases()) await master.supply(computer, release)
    await this.launch(this.agents, computer, [
      ...['node', '--dir', directory, '--master-url', shape.masterUrl, '--ca-file', this.client.caFile],
      ...['--token-file', tokenFile, '--listen', formatEndpoint(shape.monitorOf(computer)), ...flags],
      ...shape.addressesOf(computer).flatMap((address) => ['--address', address]),
    ])
    await rm(tokenFile, { force: true })
  }

  private launch(group: Child[], name: string, parameters: string[]): Promise<void> {
    if (this.stopped) throw new Error('The cluster is stopping.')
    const child = new Child(name, parameters, this.shape.path('log', `${name}.log`), () => this.publish())
    group.push(child)
    return child.ready
  }

  /** Keeps cluster.json current. Writes wait for each other, so the last one tells the present. */
  private publish(): void {
    const write = (): Promise<void> => {
      const pids = Object.fromEntries([...this.controlPlane, ...this.agents].map(({ name, pid }) => [name, pid]))
      return writeJson(this.shape.path('cluster.json'), { ...this.client, caUrl: this.shape.caUrl, pids })
    }
    this.published = this.published
      .then(write)
      .catch((error) => note(`cluster.json is out of date: ${describeError(error)}`))
  }
}
