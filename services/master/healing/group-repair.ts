import { UserError } from '#runtime/errors'
import { replaceChild } from '../failover/replacement.ts'
import type { Group } from '../groups/group.ts'
import { findGroup, saveGroup } from '../groups/storage.ts'
import { destroyChild } from '../instances/life-cycle.ts'
import { currentStatusOf } from '../instances/status.ts'
import { findComputerForMember } from '../placement/members.ts'
import { THE_MASTER } from '../store/callers.ts'
import type { Change, Snapshot } from '../store/change.ts'
import { findInstance, isLive, redeploy } from '../store/instances.ts'
import type { Store } from '../store/store.ts'
import type { Instance } from '../store/tables.ts'
import { type AskPbs, handoverOf } from './retirement.ts'
import { planMoveApart } from './spreading.ts'

/** Runs a change, unless the group has changed since the change was planned. */
function ifUnchanged(store: Store, group: Group, work: (change: Change) => Promise<void>): Promise<void> {
  return store.write(THE_MASTER, async (change) => {
    if (JSON.stringify(await findGroup(change.db, group.id)) === JSON.stringify(group)) await work(change)
  })
}

/** Returns a replaced member that still has its data, while its group serves and nothing is being promoted. */
async function retirable({ db }: Snapshot, group: Group, guid: string): Promise<Instance | undefined> {
  const [active, member] = [await findInstance(db, group.active ?? ''), await findInstance(db, guid)]
  const isServing = active?.state === 'started' && currentStatusOf(active).status === 'ok'
  return isServing && !group.operation && !group.isUnsure && member && isLive(member) && !member.requested
    ? member
    : undefined
}

/** Returns the replaced members that stay, because they hold backups that no successor will take. */
async function destroySuperseded(store: Store, group: Group, ask: AskPbs): Promise<string[]> {
  const kept: string[] = []
  for (const replaced of group.replaced.filter(({ isAutomatic }) => isAutomatic)) {
    const isCandidate = await store.read(THE_MASTER, (snapshot) => retirable(snapshot, group, replaced.guid))
    if (!isCandidate) continue
    const handover = await handoverOf(group, replaced, ask)
    if (handover === 'partial') kept.push(replaced.guid)
    if (handover !== 'complete') continue
    await ifUnchanged(store, group, async (change) => {
      const member = await retirable(change, group, replaced.guid)
      if (member) await destroyChild(change, member)
    })
  }
  return kept
}

/** The parent's next run requests the standby again, if it still wants one. */
async function fillVacancy(store: Store, group: Group): Promise<void> {
  const { vacancy } = group
  const choice =
    vacancy && (await store.read(THE_MASTER, (snapshot) => findComputerForMember(snapshot, group, vacancy)))
  if (!choice || 'waiting' in choice) return
  await ifUnchanged(store, group, async (change) => {
    await saveGroup(change, group, { ...group, vacancy: null })
    await redeploy(change, group.parent)
  })
}

async function moveApart(store: Store, group: Group, kept: readonly string[]): Promise<void> {
  if (!(await store.read(THE_MASTER, (snapshot) => planMoveApart(snapshot, group, kept)))) return
  await ifUnchanged(store, group, async (change) => {
    const plan = await planMoveApart(change, group, kept)
    if (plan) await replaceChild(change, plan.member, plan)
  }).catch((error) => {
    // A full quota, for example, leaves the group as it is, and its warning stands.
    if (!(error instanceof UserError)) throw error
  })
}

/** Takes one step towards a whole group, whose members lie apart, for each group that is not so. */
export async function repairGroups(store: Store, ask: AskPbs): Promise<void> {
  const rows = await store.read(THE_MASTER, ({ db }) =>
    db.selectFrom('groups').select('state').where('needs_repair', '=', 1).execute(),
  )
  for (const group of rows.map(({ state }): Group => JSON.parse(state))) {
    const kept = await destroySuperseded(store, group, ask)
    await fillVacancy(store, group)
    await moveApart(store, group, kept)
  }
}
