import { errorCode, UserError } from '#runtime/errors'
import { SECOND } from '#runtime/time'
import type { ComputerReport, HeldInstance, Registration, ReleaseReport, UnknownInstances, Work } from '#types/computer'
import type { LeaseAnswer, LeaseRequest } from '#types/failover'
import type { IssuedCertificate } from '#types/identity'
import type { ChildView, InstanceReport, KeptFiles } from '#types/instance'
import type { LogReply } from '#types/logs'
import type { NetworkConfig, NetworkPoll, SubnetView } from '#types/network'
import type { InstanceRequest } from '#types/service'
import { apiPath } from '../transport/paths.ts'
import { MasterConnection } from './master-connection.ts'

/** The master's REST API, as a computer and its instances use it. */
export class AgentClient extends MasterConnection {
  async register(computer: string, registration: Registration): Promise<void> {
    await this.call('PUT', apiPath(['computers', computer, 'partitions']), { json: registration })
  }

  /**
   * Tells the master which instances the computer holds. Returns the partitions whose instance the master does not
   * know.
   */
  async reportHeldInstances(computer: string, instances: HeldInstance[]): Promise<string[]> {
    const route = apiPath(['computers', computer, 'holdings'])
    return (await this.json<UnknownInstances>('PUT', route, { json: { holdings: instances } })).partitions
  }

  /** Long-polls for the computer's work. `wait` is in seconds. */
  work(computer: string, after: number, wait: number, signal: AbortSignal): Promise<Work> {
    const route = apiPath(['computers', computer, 'work'], { after, wait, clock: Date.now() })
    return this.json('GET', route, { signal, timeoutMs: (wait + 5) * SECOND })
  }

  /** Returns the subnet of the cluster's private network, if it has one. This needs no certificate. */
  async privateSubnet(): Promise<string | undefined> {
    try {
      return (await this.json<SubnetView>('GET', apiPath(['network', 'subnet']))).subnet ?? undefined
    } catch (error) {
      // An older master does not have the route.
      if (error instanceof UserError && [401, 404].includes(error.status)) return undefined
      throw error
    }
  }

  /** Long-polls for the computer's configuration of the private network. */
  pollNetwork(computer: string, poll: NetworkPoll, signal?: AbortSignal): Promise<NetworkConfig> {
    const timeoutMs = ((poll.wait ?? 0) + 5) * SECOND
    return this.json('PUT', apiPath(['computers', computer, 'network']), { json: poll, signal, timeoutMs })
  }

  async reportComputer(computer: string, report: ComputerReport, signal: AbortSignal): Promise<void> {
    await this.call('PUT', apiPath(['computers', computer, 'report']), { json: report, signal, timeoutMs: 5 * SECOND })
  }

  async leave(computer: string): Promise<void> {
    await this.call('POST', apiPath(['computers', computer, 'leave']), { timeoutMs: 10 * SECOND })
  }

  async reportRelease(computer: string, report: ReleaseReport): Promise<void> {
    await this.call('POST', apiPath(['computers', computer, 'release-reports']), { json: report })
  }

  requestChild(parent: string, title: string, request: InstanceRequest): Promise<ChildView | null> {
    return this.json('PUT', apiPath(['instances', parent, 'children', title]), { json: request })
  }

  /** Returns the packed files that the master keeps for an instance, or null if it keeps none. */
  async keptFiles(guid: string): Promise<string | null> {
    return (await this.json<KeptFiles>('GET', apiPath(['instances', guid, 'kept-files']))).files
  }

  async instanceCertificate(guid: string, csr: string): Promise<string> {
    const route = apiPath(['instances', guid, 'certificates'])
    return (await this.json<IssuedCertificate>('POST', route, { json: { csr } })).certificate
  }

  async reportInstance(guid: string, report: InstanceReport): Promise<void> {
    await this.call('POST', apiPath(['instances', guid, 'reports']), { json: report })
  }

  lease(guid: string, request: LeaseRequest, signal: AbortSignal): Promise<LeaseAnswer> {
    return this.json('POST', apiPath(['instances', guid, 'leases']), { json: request, signal, isRepeatable: true })
  }

  async bang(guid: string, message: string): Promise<void> {
    await this.call('POST', apiPath(['instances', guid, 'bang']), { json: { message } })
  }

  async sendLogs(computer: string, reply: LogReply): Promise<void> {
    await this.call('POST', apiPath(['computers', computer, 'logs']), { json: reply })
  }

  async reportDestroyed(guid: string): Promise<void> {
    try {
      await this.call('POST', apiPath(['instances', guid, 'destroyed']))
    } catch (error) {
      if (errorCode(error) !== 'NO_INSTANCE') throw error
    }
  }
}
