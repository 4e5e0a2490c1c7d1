import { SECOND } from '#runtime/time'
import type { Backups, Version } from '#types/backup'
import type { Page } from '#types/common'
import type { ComputerView, IssuedCertificate, IssuedToken, Partition, ReleaseStatus, Work } from '#types/computer'
import type { ChildView, InstanceDetail, InstanceReport } from '#types/instance'
import { MASTER_NAME } from '#types/names'
import type { InstanceRequest, ServiceSummary, ServiceView, StateChange } from '#types/service'
import { STEP_LIMIT_MS } from './backup.ts'
import { Connection, type Trust } from './connection.ts'

function path(...segments: string[]): string {
  return `/v1/${segments.map(encodeURIComponent).join('/')}`
}

/** The master's REST API. */
export class MasterClient extends Connection {
  constructor(url: string, trust: Trust) {
    super({ ...trust, url, name: MASTER_NAME })
  }

  requestService(title: string, request: InstanceRequest): Promise<ServiceView> {
    return this.json('PUT', path('services', title), { json: request })
  }

  service(title: string): Promise<ServiceView> {
    return this.json('GET', path('services', title))
  }

  services(): Promise<ServiceSummary[]> {
    return this.allPages(path('services'))
  }

  changeState(title: string, change: StateChange): Promise<ServiceView> {
    return this.json('PATCH', path('services', title), { json: change })
  }

  destroyService(title: string): Promise<ServiceView> {
    return this.json('DELETE', path('services', title))
  }

  runBackup(title: string): Promise<Version> {
    return this.json('POST', path('services', title, 'backups'), { timeoutMs: 2 * STEP_LIMIT_MS })
  }

  backups(title: string): Promise<Backups> {
    return this.json('GET', path('services', title, 'backups'))
  }

  createComputer(title: string): Promise<ComputerView> {
    return this.json('POST', path('computers'), { json: { title } })
  }

  computer(id: string): Promise<ComputerView> {
    return this.json('GET', path('computers', id))
  }

  createEnrolmentToken(computer: string): Promise<IssuedToken> {
    return this.json('POST', path('computers', computer, 'tokens'))
  }

  supply(computer: string, release: string): Promise<ComputerView> {
    return this.json('POST', path('computers', computer, 'releases'), { json: { release } })
  }

  enrol(token: string, csr: string): Promise<string> {
    return this.certificate(path('enrolments'), { token, csr })
  }

  renewCertificate(csr: string): Promise<string> {
    return this.certificate(path('certificates'), { csr })
  }

  async register(computer: string, partitions: Partition[]): Promise<void> {
    await this.call('PUT', path('computers', computer, 'partitions'), { json: { partitions } })
  }

  work(computer: string, after: number, wait: number, signal: AbortSignal): Promise<Work> {
    const query = `?after=${after}&wait=${wait}`
    return this.json('GET', path('computers', computer, 'work') + query, { signal, timeoutMs: (wait + 10) * SECOND })
  }

  async reportRelease(computer: string, report: ReleaseStatus): Promise<void> {
    await this.call('POST', path('computers', computer, 'release-reports'), { json: report })
  }

  instance(guid: string): Promise<InstanceDetail> {
    return this.json('GET', path('instances', guid))
  }

  requestChild(parent: string, title: string, request: InstanceRequest): Promise<ChildView> {
    return this.json('PUT', path('instances', parent, 'children', title), { json: request })
  }

  instanceCertificate(guid: string, csr: string): Promise<string> {
    return this.certificate(path('instances', guid, 'certificates'), { csr })
  }

  async reportInstance(guid: string, report: InstanceReport): Promise<void> {
    await this.call('POST', path('instances', guid, 'reports'), { json: report })
  }

  async reportDestroyed(guid: string): Promise<void> {
    await this.call('POST', path('instances', guid, 'destroyed'))
  }

  private async certificate(route: string, json: object): Promise<string> {
    return (await this.json<IssuedCertificate>('POST', route, { json })).certificate
  }

  private async allPages<Item>(route: string): Promise<Item[]> {
    const items: Item[] = []
    for (let query = ''; ; ) {
      const page = await this.json<Page<Item>>('GET', route + query)
      items.push(...page.items)
      if (page.next === null) return items
      query = `?after=${encodeURIComponent(page.next)}`
    }
  }
}
