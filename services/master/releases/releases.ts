import { didYouMean } from '#profile/suggest'
import type { ReleaseSchemas, ReleaseSummary, ReleaseView } from '#types/release'
import { notFound, quoted } from '../errors.ts'
import type { Change, Snapshot } from '../store/change.ts'
import type { MasterDatabase } from '../store/tables.ts'

const MAX_HOSTS = 200

export async function saveSchemas({ db }: Change, url: string, reported: ReleaseSchemas): Promise<void> {
  const schemas = JSON.stringify(reported)
  await db
    .insertInto('releases')
    .values({ url, schemas })
    .onConflict((conflict) => conflict.column('url').doUpdateSet({ schemas }))
    .execute()
}

/** Returns a release's schemas. A release has none until a computer has built it. */
export async function storedSchemas(db: MasterDatabase, url: string): Promise<ReleaseSchemas> {
  const stored = await db.selectFrom('releases').select('schemas').where('url', '=', url).executeTakeFirst()
  return stored ? JSON.parse(stored.schemas) : { types: [], documents: {} }
}

/** Lists the releases that can be requested. */
export function listReleases({ db }: Snapshot): Promise<ReleaseSummary[]> {
  return db
    .selectFrom('supplies')
    .select(({ fn }) => ['release', fn.countAll<number>().as('computers')])
    .where('state', '=', 'available')
    .groupBy('release')
    .orderBy('release')
    .execute()
}

export async function showRelease(snapshot: Snapshot, release: string, owner: string): Promise<ReleaseView> {
  const { db } = snapshot
  const all = await listReleases(snapshot)
  const summary = all.find((candidate) => candidate.release === release)
  if (!summary) {
    const others = all.map((other) => other.release)
    const message = `No computer has the release ${quoted(release)}.${didYouMean(release, others)}`
    throw notFound('NO_RELEASE', message, '"slapstack release list" shows those that are supplied.')
  }
  const { types, documents } = await storedSchemas(db, release)
  const hosts = await db
    .selectFrom('instances')
    .select(['guid', 'title', 'type'])
    .where('release', '=', release)
    .where('shared', '=', 0)
    .where('parent', 'is', null)
    .where('state', '!=', 'destroyed')
    .where((row) => row.or([row('open', '=', 1), row('owner', '=', owner)]))
    .orderBy('number')
    .limit(MAX_HOSTS)
    .execute()
  return { ...summary, types, documents, hosts }
}

/** Deletes the schemas of the releases that no computer has any more. */
export async function deleteUnusedSchemas({ db }: Change): Promise<void> {
  const supplied = db.selectFrom('supplies').select('release')
  await db.deleteFrom('releases').where('url', 'not in', supplied).execute()
}
