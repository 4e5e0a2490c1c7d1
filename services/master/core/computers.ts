import { UserError } from '#runtime/errors'
import { withoutControlCharacters } from '#types/common'
import type { ComputerView, Partition, ReleaseStatus, Work } from '#types/computer'
import { allocateWaiting } from './allocation.ts'
import type { Change, Store } from './store.ts'
import type { Database, Tables } from './tables.ts'

export async function findComputer(db: Database, id: string): Promise<Tables['computers']> {
  const computer = await db.selectFrom('computers').selectAll().where('id', '=', id).executeTakeFirst()
  if (computer) return computer
  throw new UserError({
    code: 'NO_COMPUTER',
    status: 404,
    message: `There is no computer ${JSON.stringify(id)}.`,
    remedy: 'Computers are named COMP-1, COMP-2 and so on.',
  })
}

export async function computerView(db: Database, id: string): Promise<ComputerView> {
  const { title } = await findComputer(db, id)
  const partitions = await db
    .selectFrom('partitions')
    .leftJoin('instances', 'instances.guid', 'partitions.instance')
    .select(['instance', 'reported_revision'])
    .where('partitions.computer', '=', id)
    .execute()
  const busy = partitions.filter(({ instance }) => instance !== null)
  const releases = await db
    .selectFrom('supplies')
    .select(['release', 'status', 'message'])
    .where('computer', '=', id)
    .orderBy('release')
    .execute()
  return {
    id,
    title,
    partitions: partitions.length,
    freePartitions: partitions.length - busy.length,
    unreported: busy.filter((partition) => partition.reported_revision === null).length,
    releases,
  }
}

/** Returns the id of the computer with this title, which is made if there is none. */
export async function createComputer(change: Change, title: string): Promise<string> {
  const known = await change.db.selectFrom('computers').select('id').where('title', '=', title).executeTakeFirst()
  if (known) return known.id
  const id = `COMP-${await change.count('computer')}`
  await change.db.insertInto('computers').values({ id, title }).execute()
  return id
}

/** An agent declares its partitions as it starts. What it reported before is no longer known to hold. */
export async function registerPartitions(change: Change, computer: string, partitions: Partition[]): Promise<void> {
  const { db } = change
  await findComputer(db, computer)
  // A busy partition stays whether it is listed or not, since it holds data.
  await db.deleteFrom('partitions').where('computer', '=', computer).where('instance', 'is', null).execute()
  for (const { id, address, directory } of partitions) {
    await db
      .insertInto('partitions')
      .values({ computer, id, address, directory })
      .onConflict((conflict) => conflict.columns(['computer', 'id']).doUpdateSet({ address, directory }))
      .execute()
  }
  await db
    .updateTable('instances')
    .set({ reported_revision: null })
    .where('computer', '=', computer)
    .where('shared', '=', 0)
    .execute()
  await allocateWaiting(change, { shared: false })
}

export async function supply(change: Change, computer: string, release: string): Promise<void> {
  await findComputer(change.db, computer)
  const message = `Waiting for ${computer} to install it.`
  await change.db
    .insertInto('supplies')
    .values({ computer, release, revision: await change.revision(), status: 'pending', message })
    .onConflict((conflict) => conflict.doNothing())
    .execute()
  change.wake(computer)
  await allocateWaiting(change, { shared: false })
}

export async function reportRelease(change: Change, computer: string, report: ReleaseStatus): Promise<void> {
  await change.db
    .updateTable('supplies')
    .set({ status: report.status, message: withoutControlCharacters(report.message) })
    .where('computer', '=', computer)
    .where('release', '=', report.release)
    .execute()
}

async function workAfter(db: Database, computer: string, after: number): Promise<Work> {
  const supplies = await db
    .selectFrom('supplies')
    .select(['release', 'revision'])
    .where('computer', '=', computer)
    .where('revision', '>', after)
    .execute()
  const assignments = await db
    .selectFrom('instances')
    .select(['partition', 'guid', 'release', 'state', 'revision'])
    .where('computer', '=', computer)
    .where('shared', '=', 0)
    .where('revision', '>', after)
    .$narrowType<{ partition: string }>()
    .execute()
  const cursor = Math.max(after, ...[...supplies, ...assignments].map(({ revision }) => revision))
  return { cursor, releases: supplies.map(({ release }) => release), assignments }
}

export function watchWork(store: Store, computer: string, after: number, waitMs: number): Promise<Work> {
  return store.topics.poll(computer, {
    read: () => store.read((db) => workAfter(db, computer, after)),
    hasNews: ({ cursor }) => cursor > after,
    waitMs,
  })
}
