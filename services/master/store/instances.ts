import { prepared } from '#runtime/storage/prepared'
import type { Change } from './change.ts'
import type { Subject } from './events.ts'
import type { Database, InstanceRow, Member } from './tables.ts'

export const MEMBER_COLUMNS = [
  ...(['guid', 'number', 'root', 'parent', 'owner', 'title', 'release', 'type', 'shared', 'state'] as const),
  ...(['open', 'requested', 'computer', 'partition', 'host', 'replica_group', 'bytes', 'sla'] as const),
  ...(['revision', 'reported_revision', 'reported_at', 'status', 'message', 'domain', 'expires_at'] as const),
]

export function about({ guid, title, owner }: Pick<Member, 'guid' | 'title' | 'owner'>): Subject {
  return { id: guid, title, owner }
}

const memberByGuid = prepared((db: Database, { guid }: { guid: string }) =>
  db.selectFrom('instances').select(MEMBER_COLUMNS).where('guid', '=', guid),
)

export async function findMember(db: Database, guid: string): Promise<Member | undefined> {
  return (await memberByGuid(db, { guid }))[0]
}

export function wholeInstance(db: Database, { guid }: Member): Promise<InstanceRow> {
  return db.selectFrom('instances').selectAll().where('guid', '=', guid).executeTakeFirstOrThrow()
}

const rootByTitle = prepared((db: Database, { owner, title }: Pick<Member, 'owner' | 'title'>) =>
  db
    .selectFrom('instances')
    .selectAll()
    .where('owner', '=', owner)
    .where('title', '=', title)
    .where('parent', 'is', null)
    .where('state', '!=', 'destroyed'),
)

export async function findService(db: Database, owner: string, title: string): Promise<InstanceRow | undefined> {
  return (await rootByTitle(db, { owner, title }))[0]
}

const membersOfTree = prepared((db: Database, { root }: { root: string }) =>
  db.selectFrom('instances').select(MEMBER_COLUMNS).where('root', '=', root).orderBy('number'),
)

/** Oldest first, so the root leads. */
export function treeOf(db: Database, root: string): Promise<Member[]> {
  return membersOfTree(db, { root })
}

/** Those that hold its partitions. */
export function instancesOn(db: Database, computer: string): Promise<Member[]> {
  return db
    .selectFrom('instances')
    .select(MEMBER_COLUMNS)
    .where('computer', '=', computer)
    .where('shared', '=', 0)
    .execute()
}

export function isLive({ state }: Member): boolean {
  return state !== 'destroyed'
}

/** From the instance up to its root. */
export function lineOf(guid: string | null, tree: readonly Member[]): Member[] {
  const member = tree.find((candidate) => candidate.guid === guid)
  return member ? [member, ...lineOf(member.parent, tree)] : []
}

export async function updateInstance<Row extends Member>(
  change: Change,
  instance: Row,
  fields: Partial<InstanceRow>,
): Promise<Row> {
  await change.db.updateTable('instances').set(fields).where('guid', '=', instance.guid).execute()
  return { ...instance, ...fields }
}

const setRevision = prepared((db: Database, { guid, revision }: Pick<Member, 'guid' | 'revision'>) =>
  db.updateTable('instances').set({ revision }).where('guid', '=', guid).returning('computer'),
)

/** Has an instance that holds a partition deployed again. */
export async function redeploy(change: Change, guid: string | null): Promise<void> {
  if (!guid) return
  const [instance] = await setRevision(change.db, { guid, revision: change.revision() })
  change.wake(instance?.computer ?? null)
}

/** Changes what is wanted of an instance, and tells whoever deploys it: its computer, or its host. */
export async function revise<Row extends Member>(
  change: Change,
  instance: Row,
  fields: Partial<InstanceRow> = {},
): Promise<Row> {
  const revised = await updateInstance(change, instance, { ...fields, revision: change.revision() })
  change.wake(revised.computer)
  await redeploy(change, revised.host)
  return revised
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
