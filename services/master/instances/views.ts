import { sha256 } from '#runtime/secrets'
import { prepared } from '#runtime/storage/prepared'
import type { Page } from '#types/common'
import type { ChildView, InstanceDetail, InstanceQuery, ListedInstance } from '#types/instance'
import type { InstanceView, ServiceSummary, ServiceView, State } from '#types/service'
import { nameOf } from '../access/users.ts'
import { partitionOf } from '../computers/partitions.ts'
import { sharedComputerNote } from '../groups/exposure.ts'
import { groupView, termsOf, wiringOf } from '../groups/group.ts'
import { findGroup, groupsOf } from '../groups/storage.ts'
import { whyWaiting } from '../placement/allocation.ts'
import type { Snapshot } from '../store/change.ts'
import { findComputer } from '../store/computers.ts'
import { findMember, isLive, MEMBER_COLUMNS, treeOf, wholeInstance } from '../store/instances.ts'
import { numberAfter, pageOf, pageSize } from '../store/paging.ts'
import type { Database, InstanceRow, Member } from '../store/tables.ts'
import { decodeMap } from '../store/text-maps.ts'
import { inheritedCloning } from './cloning.ts'
import { destroyedServiceOf, keptNote } from './destroyed-services.ts'
import { withFollowedUrl } from './followers.ts'
import { isLost, lossNote, standingIfLost, withLossError } from './lost-data.ts'
import { overallStatus, type Standing, standingOf } from './status.ts'

/** What holds up an instance that has its place. */
async function holdUp({ db, now }: Snapshot, instance: Member, computer: string): Promise<string | undefined> {
  if ((await findComputer(db, computer)).silent_at <= now) return `${computer} is silent: check its agent.`
  const host = instance.host ? await findMember(db, instance.host) : undefined
  if (!host) return undefined
  if (host.state === 'stopped') return `Its host ${host.guid} is stopped. Start that first.`
  const failing = (await treeOf(db, host.root)).find((member) => standingOf(member).status === 'error')
  return failing && `The host's instance ${failing.guid} fails.`
}

async function whyUnrequested(db: Database, { guid, root }: Member): Promise<string> {
  const destroyed = await destroyedServiceOf(db, root)
  if (destroyed) return keptNote(destroyed)
  return `Its parent no longer requests it. "slapstack instance remove ${guid}" deletes it with its data.`
}

export async function explainedStanding(snapshot: Snapshot, instance: Member): Promise<Standing> {
  const { status, message } = standingOf(instance)
  if (!instance.computer) return { status, message: await whyWaiting(snapshot, instance) }
  const notes = [
    message,
    status === 'pending' && (await holdUp(snapshot, instance, instance.computer)),
    !instance.requested && isLive(instance) && (await whyUnrequested(snapshot.db, instance)),
  ]
  return { status, message: notes.filter(Boolean).join(' ') }
}

/** A loss shows also while the instance is being deployed again, and so has no report. */
async function withLoss(db: Database, instance: Member, standing: Standing): Promise<Standing> {
  if (!isLive(instance) || !(await isLost(db, instance))) return standing
  if (await standingIfLost(db, instance)) return withLossError(db, instance, standing)
  return { ...standing, message: `${standing.message} ${lossNote(instance)}`.trim() }
}

async function instanceView(snapshot: Snapshot, instance: Member): Promise<InstanceView> {
  const { title, guid, type, state, computer, release, parent, host, revision } = instance
  const { address = null, directory = null, lost } = (await partitionOf(snapshot.db, instance)) ?? {}
  const standing = await explainedStanding(snapshot, instance)
  const { status, message } = lost ? await withLoss(snapshot.db, instance, standing) : standing
  const requested = instance.requested === 1
  return {
    title,
    guid,
    type,
    state,
    computer,
    address,
    directory,
    status,
    message,
    release,
    parent,
    host,
    requested,
    revision,
  }
}

export function summarise(root: Member, tree: readonly Member[], owner: string): ServiceSummary {
  const { title, guid, domain, release, type, state } = root
  const [shared, open] = [root.shared === 1, root.open === 1]
  return { title, guid, owner, domain, release, type, shared, open, state, status: overallStatus(tree) }
}

export async function serviceView(snapshot: Snapshot, root: InstanceRow): Promise<ServiceView> {
  // The PBSes that outlive a destroyed service are no longer part of it.
  const tree = (await treeOf(snapshot.db, root.guid)).filter((member) => isLive(root) || !isLive(member))
  const groups = tree.length > 1 ? await groupsOf(snapshot.db, root.guid) : []
  async function viewOf(instance: Member): Promise<InstanceView> {
    const view = await instanceView(snapshot, instance)
    const note = sharedComputerNote(instance, tree, groups)
    return note ? { ...view, message: `${view.message} ${note}`.trim() } : view
  }
  return Object.assign(summarise(root, tree, await nameOf(snapshot, root.owner)), {
    parameters: decodeMap(root.parameters),
    sla: decodeMap(root.sla),
    connection: decodeMap(root.connection),
    instances: await Promise.all(tree.map(viewOf)),
    groups: groups.map(groupView),
  })
}

export function rootsOf(db: Database, owner: string): Promise<Member[]> {
  return db
    .selectFrom('instances')
    .select(MEMBER_COLUMNS)
    .where('owner', '=', owner)
    .where('parent', 'is', null)
    .where('state', '!=', 'destroyed')
    .orderBy('title')
    .execute()
}

/** A root can be wiped before its children. */
export async function rootTitleOf(db: Database, instance: Member): Promise<string> {
  if (!instance.parent) return instance.title
  return ((await findMember(db, instance.root)) ?? (await destroyedServiceOf(db, instance.root)) ?? instance).title
}

/** Administrators see those of all users. */
export async function listInstances(snapshot: Snapshot, query: InstanceQuery): Promise<Page<ListedInstance>> {
  const { db, caller } = snapshot
  const { computer = '' } = query
  const rows = await db
    .selectFrom('instances')
    .select(MEMBER_COLUMNS)
    .select(({ selectFrom }) => selectFrom('users').select('name').whereRef('users.id', '=', 'owner').as('user'))
    .where('number', '>', numberAfter(query))
    .$if(computer !== '', (instances) => instances.where('computer', '=', computer))
    .$if(caller.role !== 'admin', (instances) => instances.where('owner', '=', caller.id))
    .orderBy('number')
    .limit(pageSize(query))
    .execute()
  const items: ListedInstance[] = []
  for (const row of rows) {
    items.push({ ...(await instanceView(snapshot, row)), owner: row.user ?? '', service: await rootTitleOf(db, row) })
  }
  return pageOf(query, items, rows.at(-1)?.number)
}

export function childView(child: Pick<InstanceRow, 'title' | 'guid' | 'connection' | 'status'>): ChildView {
  const { title, guid, connection, status } = child
  return { title, guid, connection: decodeMap(connection), healthy: status === 'ok' }
}

export type Guest = Pick<InstanceRow, 'guid' | 'title' | 'type' | 'revision' | 'connection' | 'parameters'>

const startedGuests = prepared((db: Database, { host }: { host: string }) =>
  db
    .selectFrom('instances')
    .select(['guid', 'title', 'type', 'revision', 'connection', 'parameters'])
    .where('host', '=', host)
    .where('state', '=', 'started')
    .orderBy('number'),
)

/** The started shared instances of a host, oldest first. */
export function guestsOf(db: Database, host: string): Promise<Guest[]> {
  return startedGuests(db, { host })
}

/** On loopback, below the subnets that local clusters usually take. */
function hiddenAddressOf(guid: string, salt: number): string {
  const [a = 0, b = 0, c = 0] = Buffer.from(sha256(`${guid} ${salt}`), 'hex')
  return `127.${1 + (a % 63)}.${b}.${1 + (c % 254)}`
}

/** A host must tell its guests' owners apart, and need not learn who they are. */
function numberOwners(host: Member, guests: readonly Pick<Member, 'guid' | 'owner'>[]): Record<string, number> {
  const owners = new Set([host.owner, ...guests.map(({ owner }) => owner)])
  const numbers = new Map([...owners].map((owner, index) => [owner, index]))
  return Object.fromEntries(guests.map(({ guid, owner }) => [guid, numbers.get(owner) ?? owners.size]))
}

export async function instanceDetail({ db }: Snapshot, instance: Member): Promise<InstanceDetail> {
  const { guid, title, release, type, state, computer, partition } = instance
  const children = await db
    .selectFrom('instances')
    .select(['title', 'guid', 'connection', 'status'])
    .where('root', '=', instance.root)
    .where('parent', '=', guid)
    .where('state', '!=', 'destroyed')
    .orderBy('number')
    .execute()
  const guests = await db
    .selectFrom('instances')
    .select(['guid', 'owner', 'title', 'type', 'state', 'parameters', 'answer_tag', 'revision', 'reported_revision'])
    .where('host', '=', guid)
    .orderBy('number')
    .execute()
  const group = await findGroup(db, instance.replica_group)
  const terms = group && termsOf(group, guid)
  const { born, parameters } = await wholeInstance(db, instance)
  const guestsIn = (wanted: State): typeof guests => guests.filter((guest) => guest.state === wanted)
  return {
    guid,
    title,
    born,
    terms,
    rootGuid: instance.root,
    rootTitle: await rootTitleOf(db, instance),
    message: standingOf(instance).message,
    release,
    type,
    state,
    computer,
    partition,
    address: (await partitionOf(db, instance))?.address ?? null,
    ...(group && terms?.isHidden && { hiddenAddress: hiddenAddressOf(guid, group.publishesFrom) }),
    parameters: {
      ...decodeMap(parameters),
      ...(await inheritedCloning(db, instance)),
      ...(group && wiringOf(group, guid)),
    },
    children: children.map(childView),
    hosted: await Promise.all(
      guestsIn('started').map(async (row) => ({
        title: row.title,
        guid: row.guid,
        type: row.type,
        parameters: await withFollowedUrl(db, row.owner, decodeMap(row.parameters)),
        tag: row.reported_revision === row.revision ? row.answer_tag : null,
      })),
    ),
    stoppedHosted: guestsIn('stopped').map((row) => row.guid),
    ...(guests.length > 0 && { hostedOwners: numberOwners(instance, guests) }),
  }
}
