import { roleOf } from '../groups/group.ts'
import { groupsOf } from '../groups/storage.ts'
import { THE_MASTER } from '../store/callers.ts'
import type { Snapshot } from '../store/change.ts'
import { redeploy } from '../store/instances.ts'
import type { Store } from '../store/store.ts'
import { planRollout, type RolloutInstance, type RolloutPlan } from './rollout-order.ts'

export async function rolloutOf({ db }: Snapshot, root: string): Promise<RolloutPlan> {
  const groups = await groupsOf(db, root)
  const rows = await db
    .selectFrom('instances')
    .innerJoin('computers', 'computers.id', 'computer')
    .leftJoin('deployments', 'deployments.guid', 'instances.guid')
    .select(['instances.guid', 'instances.title', 'parent', 'state', 'requested', 'status', 'replica_group'])
    .select(['deployments.build', 'next_build', 'computers.build as installed', 'computers.id as computer'])
    .where('root', '=', root)
    .where('shared', '=', 0)
    .where('state', '!=', 'destroyed')
    .orderBy('instances.number')
    .execute()
  const instances = rows.map((row): RolloutInstance => {
    const { guid, title, computer, build, installed, replica_group: group } = row
    return {
      guid,
      title,
      computer,
      group,
      role: row.parent
        ? roleOf(
            groups.find(({ id }) => id === group),
            guid,
          )
        : 'root',
      isServing: row.state === 'started' && row.requested === 1,
      isDown: row.status === 'down',
      build,
      installed,
      ordered: row.next_build,
    }
  })
  return planRollout(instances)
}

/** Has the next instance of each service change to the build of its computer, where a service has one that must. */
export async function rollOut(store: Store): Promise<void> {
  const trees = await store.read(THE_MASTER, ({ db }) =>
    db
      .selectFrom('deployments')
      .innerJoin('instances', 'instances.guid', 'deployments.guid')
      .select('root')
      .distinct()
      .where('outdated', '=', 1)
      .execute(),
  )
  for (const { root } of trees) {
    if ((await store.read(THE_MASTER, (snapshot) => rolloutOf(snapshot, root))).next.length === 0) continue
    await store.write(THE_MASTER, async (change) => {
      for (const { guid, installed } of (await rolloutOf(change, root)).next) {
        await change.db.updateTable('deployments').set({ next_build: installed }).where('guid', '=', guid).execute()
        await redeploy(change, guid)
      }
    })
  }
}
