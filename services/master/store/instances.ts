import { didYouMean } from '#profile/suggest'
import type { UserError } from '#runtime/errors'
import { prepared } from '#runtime/storage/prepared'
import { forbidden, notFound, quoted } from '../errors.ts'
import { may, type Right } from './callers.ts'
import type { Change, Snapshot } from './change.ts'
import type { Subject } from './events.ts'
import type { Database, InstanceRow, Member } from './tables.ts'

const MAX_SUGGESTIONS = 100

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

export function noInstance(name: string): UserError {
  return notFound('NO_INSTANCE', `You have no instance ${name}.`, '"slapstack instance list" shows yours.')
}

/** A caller cannot tell an instance that is hidden from them from one that does not exist. */
export async function instanceFor({ db, caller }: Snapshot, right: Right, guid: string): Promise<Member> {
  const instance = await findMember(db, guid)
  if (!instance || !may(caller, 'read', instance)) throw noInstance(quoted(guid))
  if (!may(caller, right, instance)) throw forbidden(`${caller.name} may not ${right} ${guid}.`)
  return instance
}

export async function instanceIn(snapshot: Snapshot, right: Right, computer: string, id: string): Promise<Member> {
  const partition = await snapshot.db
    .selectFrom('partitions')
    .select('instance')
    .where('computer', '=', computer)
    .where('id', '=', id)
    .executeTakeFirst()
  const instance = partition?.instance && (await findMember(snapshot.db, partition.instance))
  if (!instance || !may(snapshot.caller, 'read', instance)) throw noInstance(`in ${quoted(id)} of ${quoted(computer)}`)
  return instanceFor(snapshot, right, instance.guid)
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

export function noService(title: string, others: string[] = []): UserError {
  const message = `You have no service titled ${quoted(title)}.${didYouMean(title, others)}`
  return notFound('NO_SERVICE', message, '"slapstack list" shows your services.')
}

/** A mistyped title mostly sorts close to the right one, so a miss stays cheap among thousands. */
async function titlesNear(db: Database, owner: string, title: string): Promise<string[]> {
  const roots = db
    .selectFrom('instances')
    .select('title')
    .where('owner', '=', owner)
    .where('parent', 'is', null)
    .where('state', '!=', 'destroyed')
    .limit(MAX_SUGGESTIONS)
  const before = await roots.where('title', '<', title).orderBy('title', 'desc').execute()
  const after = await roots.where('title', '>', title).orderBy('title').execute()
  return [...before, ...after].map((root) => root.title)
}

export async function serviceOf(db: Database, owner: string, title: string): Promise<InstanceRow> {
  const root = await findService(db, owner, title)
  if (!root) throw noService(title, await titlesNear(db, owner, title))
  return root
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
