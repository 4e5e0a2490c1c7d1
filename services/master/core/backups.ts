import { MemberClient, parseMember } from '#client/backup'
import { borrow, type Trust } from '#client/connection'
import { httpsUrl } from '#runtime/address'
import { describeError, UserError } from '#runtime/errors'
import { checked } from '#runtime/schema'
import { type Backups, EXPORT_URL_KEY, PBS_URL_KEY, PbsStatus, Version } from '#types/backup'
import type { Caller } from './callers.ts'
import { serviceOf, treeOf, wholeInstance } from './instances.ts'
import { decodeMap } from './maps.ts'
import { partitionOf } from './partitions.ts'
import type { Store } from './store.ts'
import { ownerFor } from './users.ts'

interface ServiceName {
  title: string
  owner?: string
}

interface TitledMember {
  title: string
  guid: string
  url: string
}

/** Passes an owner's calls on to the members of a resilient tree, which the owner may not be able to reach. */
export class BackupRelay {
  constructor(
    private readonly store: Store,
    private readonly trust: Trust,
  ) {}

  async run(caller: Caller, service: ServiceName): Promise<Version> {
    const [exporter] = await this.members(caller, service, EXPORT_URL_KEY)
    if (!exporter) {
      throw new UserError({
        code: 'NO_EXPORT',
        status: 409,
        message: `${JSON.stringify(service.title)} has no running instance that exports backups.`,
        remedy: 'Backups need a started service of the type "resilient". "slapstack info" shows its type and state.',
      })
    }
    const version = await borrow(new MemberClient(exporter, this.trust), (client) => client.runExport())
    return checked(Version, version, "The export's answer")
  }

  async list(caller: Caller, service: ServiceName): Promise<Backups> {
    const servers = await this.members(caller, service, PBS_URL_KEY)
    const statuses = await Promise.all(servers.map(async (pbs) => ({ pbs: pbs.title, ...(await this.statusOf(pbs)) })))
    const versions = new Map(statuses.flatMap((status) => status.versions).map((version) => [version.id, version]))
    return {
      versions: [...versions.values()].sort((a, b) => a.id - b.id),
      standbys: statuses.map(({ pbs, applied, failure }) => ({ pbs, applied, failure })),
    }
  }

  private async statusOf(pbs: TitledMember): Promise<PbsStatus> {
    try {
      const status = await borrow(new MemberClient(pbs, this.trust), (client) => client.pbsStatus())
      return checked(PbsStatus, status, "The PBS's answer")
    } catch (error) {
      return { versions: [], applied: 0, failure: describeError(error) }
    }
  }

  /** Only the port is taken from what a member published, so that a tenant cannot point the master elsewhere. */
  private members(caller: Caller, { title, owner }: ServiceName, key: string): Promise<TitledMember[]> {
    return this.store.read(caller, async (snapshot) => {
      const { db } = snapshot
      const root = await serviceOf(db, await ownerFor(snapshot, owner), title)
      const members: TitledMember[] = []
      for (const instance of await treeOf(db, root.guid)) {
        if (instance.shared || !instance.requested || instance.state !== 'started') continue
        const published = decodeMap((await wholeInstance(db, instance)).connection)[key]
        const partition = await partitionOf(db, instance)
        if (!published || !partition?.address) continue
        const port = Number(new URL(parseMember(published).url).port)
        members.push({ title: instance.title, guid: instance.guid, url: httpsUrl({ host: partition.address, port }) })
      }
      return members
    })
  }
}
