import type { Page, PageQuery } from '#types/common'
import type { ChildView, InstanceDetail } from '#types/instance'
import type { InstanceView, ServiceSummary, ServiceView } from '#types/service'
import type { Caller } from './callers.ts'
import { decodeMap, findInstance, treeOf } from './instances.ts'
import { overallStatus, type Standing, standingOf } from './status.ts'
import type { Database, InstanceRow, Tables } from './tables.ts'

const DEFAULT_PAGE_SIZE = 200

export function partitionOf(db: Database, instance: InstanceRow): Promise<Tables['partitions'] | undefined> {
  return db
    .selectFrom('partitions')
    .selectAll()
    .where('computer', '=', instance.computer)
    .where('id', '=', instance.partition)
    .executeTakeFirst()
}

/** A shared instance that waits is told what holds up its host. */
async function explainedStanding(db: Database, instance: InstanceRow): Promise<Standing> {
  const standing = standingOf(instance)
  const host = standing.status === 'pending' && instance.host ? await findInstance(db, instance.host) : undefined
  if (!host) return standing
  if (host.state === 'stopped') return { ...standing, message: `Its host ${host.guid} is stopped. Start that first.` }
  const failing = (await treeOf(db, host.root)).find((member) => standingOf(member).status === 'error')
  return failing ? { ...standing, message: `${standing.message} The host's instance ${failing.guid} fails.` } : standing
}

async function instanceView(db: Database, instance: InstanceRow): Promise<InstanceView> {
  const { title, guid, type, state, computer } = instance
  const { address = null, directory = null } = (await partitionOf(db, instance)) ?? {}
  return { title, guid, type, state, computer, address, directory, ...(await explainedStanding(db, instance)) }
}

function summarise(root: InstanceRow, tree: readonly InstanceRow[]): ServiceSummary {
  const { title, release, type, state } = root
  const status = overallStatus(tree.map((instance) => standingOf(instance).status))
  return { title, release, type, shared: root.shared === 1, state, status }
}

export async function serviceView(db: Database, root: InstanceRow): Promise<ServiceView> {
  const tree = await treeOf(db, root.guid)
  return {
    ...summarise(root, tree),
    parameters: decodeMap(root.parameters),
    sla: decodeMap(root.sla),
    connection: decodeMap(root.connection),
    instances: await Promise.all(tree.map((instance) => instanceView(db, instance))),
  }
}

export async function listServices(db: Database, caller: Caller, query: PageQuery): Promise<Page<ServiceSummary>> {
  const { after = '', limit = DEFAULT_PAGE_SIZE } = query
  const roots = await db
    .selectFrom('instances')
    .selectAll()
    .where('owner', '=', caller.id)
    .where('title', '>', after)
    .where('parent', 'is', null)
    .where('state', '!=', 'destroyed')
    .orderBy('title')
    .limit(limit)
    .execute()
  const items = await Promise.all(roots.map(async (root) => summarise(root, await treeOf(db, root.guid))))
  return { items, next: roots[limit - 1]?.title ?? null }
}

export function childView({ title, guid, connection }: InstanceRow): ChildView {
  return { title, guid, connection: decodeMap(connection) }
}

export function startedHosted(db: Database, host: string): Promise<InstanceRow[]> {
  return db
    .selectFrom('instances')
    .selectAll()
    .where('host', '=', host)
    .where('state', '=', 'started')
    .orderBy('number')
    .execute()
}

export async function instanceDetail(db: Database, instance: InstanceRow): Promise<InstanceDetail> {
  const { guid, title, release, type, state, computer, partition } = instance
  const tree = await treeOf(db, instance.root)
  const hosted = await startedHosted(db, guid)
  return {
    guid,
    title,
    rootGuid: instance.root,
    release,
    type,
    state,
    computer,
    partition,
    address: (await partitionOf(db, instance))?.address ?? null,
    parameters: decodeMap(instance.parameters),
    children: tree.filter((other) => other.parent === guid && other.state !== 'destroyed').map(childView),
    hosted: hosted.map((row) => ({
      title: row.title,
      guid: row.guid,
      type: row.type,
      parameters: decodeMap(row.parameters),
    })),
  }
}
