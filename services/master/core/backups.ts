import type { Readable } from 'node:stream'
import { type Member, MemberClient, memberUrl, parseMember } from '#client/backup'
import { borrow, type Trust } from '#client/connection'
import { describeError } from '#runtime/errors'
import { checked } from '#runtime/schema'
import {
  type Backups,
  type ListedVersion,
  MEMBER_KEYS,
  type MemberRole,
  PbsStatus,
  type Verification,
  type VerificationOrder,
  Version,
} from '#types/backup'
import { CLONING_KEY } from '#types/resilience'
import { checkedUrl } from '../failover/membership.ts'
import type { Caller } from './callers.ts'
import { serviceOf, treeOf, wholeInstance } from './instances.ts'
import { decodeMap } from './maps.ts'
import { quoted, refused } from './refusals.ts'
import type { Store } from './store.ts'
import { ownerFor } from './users.ts'

export interface ServiceName {
  caller: Caller
  title: string
  owner?: string
}

interface TitledMember extends Member {
  title: string
}

type Report = [TitledMember, PbsStatus]

/** Each backup once, oldest first. One good copy is enough. */
function merged(reports: readonly Report[]): ListedVersion[] {
  const byId = new Map<number, ListedVersion>()
  for (const version of reports.flatMap(([, { versions }]) => versions)) {
    if (byId.get(version.id)?.damage !== null) byId.set(version.id, version)
  }
  return [...byId.values()].sort((a, b) => a.id - b.id)
}

function notRunning({ title }: ServiceName, code: string, what: string): Error {
  const remedy = 'Backups need a started service of the type "resilient". "slapstack info" shows its type and state.'
  return refused(code, `${quoted(title)} has no running ${what}.`, remedy)
}

/** Passes an owner's calls on to the members of a resilient tree, which the owner may not be able to reach. */
export class BackupRelay {
  constructor(
    private readonly store: Store,
    private readonly trust: Trust,
  ) {}

  async run(service: ServiceName): Promise<Version> {
    const [exporter] = await this.members(service, 'export')
    if (!exporter) throw notRunning(service, 'NO_EXPORT', 'instance that exports backups')
    return checked(Version, await this.call(exporter, (client) => client.runExport()), "The export's answer")
  }

  async list(service: ServiceName): Promise<Backups> {
    const reports = await this.askAll(service, (client) => client.pbsStatus())
    const standbys = reports.map(([{ title, guid }, { applied, appliedTakenAt, failure }]) => ({
      pbs: title,
      pbsGuid: guid,
      applied,
      appliedTakenAt,
      failure,
    }))
    return { versions: merged(reports), standbys }
  }

  async verify(service: ServiceName, order: VerificationOrder): Promise<Verification[]> {
    const reports = await this.askAll(service, (client) => client.verify(order))
    if (reports.length === 0) throw notRunning(service, 'NO_PBS', 'PBS')
    return reports.map(([{ title }, status]) => ({ pbs: title, ...status }))
  }

  /** A tar file. */
  async files(service: ServiceName, id: number): Promise<Readable> {
    return this.withHolder(service, id, async (pbs) => {
      const client = new MemberClient(pbs, this.trust)
      return client.filesOf(id).finally(() => client.close())
    })
  }

  /** Returns once the service `into`, which must be waiting for it, has applied the version. */
  async clone(service: ServiceName, id: number, into: string): Promise<Version> {
    const target = { ...service, title: into }
    const standby = await this.waitingClone(target)
    return this.withHolder(service, id, async (pbs, version) => {
      await this.call(pbs, (client) => client.grant({ guid: standby.guid, id }))
      try {
        await this.call(standby, (client) => client.seed({ pbs: memberUrl(pbs), version }))
      } finally {
        // A restart of the PBS ends the grant too.
        await this.call(pbs, (client) => client.revokeGrant(standby.guid)).catch(() => undefined)
      }
      return version
    })
  }

  private async waitingClone(target: ServiceName): Promise<TitledMember> {
    const root = await this.store.read(target.caller, async (snapshot) =>
      serviceOf(snapshot.db, await ownerFor(snapshot, target.owner), target.title),
    )
    const first = (await this.members(target, 'import')).find(({ title }) => title.endsWith('0'))
    if (first && decodeMap(root.parameters)[CLONING_KEY] === 'true') return first
    const remedy = `Request it with ${CLONING_KEY}=true, and wait until its first member is ok.`
    throw refused('NOT_CLONING', `${quoted(target.title)} is not waiting for a backup.`, remedy)
  }

  /** Tries each PBS that has the version. */
  private async withHolder<T>(
    service: ServiceName,
    id: number,
    work: (pbs: TitledMember, version: Version) => Promise<T>,
  ): Promise<T> {
    const reports = await this.askAll(service, (client) => client.pbsStatus())
    const reasons: string[] = []
    for (const [pbs, { versions, failure }] of reports) {
      const { damage, ...version } = versions.find((listed) => listed.id === id) ?? {}
      try {
        if ('id' in version && !damage) return await work(pbs, version)
        reasons.push(
          `${pbs.title}: ${damage ?? (versions.length === 0 && failure ? failure : 'it has no such backup')}.`,
        )
      } catch (error) {
        reasons.push(`${pbs.title}: ${describeError(error)}`)
      }
    }
    if (reports.length === 0) throw notRunning(service, 'NO_PBS', 'PBS')
    const message = `Backup ${id} of ${quoted(service.title)} cannot be had. ${reasons.join(' ')}`
    throw refused('NO_BACKUP', message, '"slapstack backup list" shows the backups.')
  }

  private call<T>(member: Member, work: (client: MemberClient) => Promise<T>): Promise<T> {
    return borrow(new MemberClient(member, this.trust), work)
  }

  private async askAll(service: ServiceName, ask: (client: MemberClient) => Promise<PbsStatus>): Promise<Report[]> {
    const reportOf = async (pbs: TitledMember): Promise<Report> => {
      try {
        return [pbs, checked(PbsStatus, await this.call(pbs, ask), "The PBS's answer")]
      } catch (error) {
        return [pbs, { versions: [], applied: 0, appliedTakenAt: null, failure: describeError(error) }]
      }
    }
    return Promise.all((await this.members(service, 'pbs')).map(reportOf))
  }

  private members({ caller, title, owner }: ServiceName, role: MemberRole): Promise<TitledMember[]> {
    return this.store.read(caller, async (snapshot) => {
      const { db } = snapshot
      const root = await serviceOf(db, await ownerFor(snapshot, owner), title)
      const members: TitledMember[] = []
      for (const instance of await treeOf(db, root.guid)) {
        if (instance.shared || !instance.requested || instance.state !== 'started') continue
        const published = decodeMap((await wholeInstance(db, instance)).connection)[MEMBER_KEYS[role]]
        const url = await checkedUrl(db, instance, published)
        if (url) members.push({ title: instance.title, ...parseMember(url) })
      }
      return members
    })
  }
}
