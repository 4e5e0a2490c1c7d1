import { UserError } from '#runtime/errors'
import { MINUTE } from '#runtime/time'
import type { GroupView } from '#types/failover'
import type { SwitchoverJobOrder } from '#types/job'
import { STEP_LIMIT_MS } from '#types/resilience'
import { serviceOf } from '../access/lookup.ts'
import { groupsOf } from '../groups/storage.ts'
import type { Snapshot } from '../store/change.ts'
import type { RunningJob } from './running-job.ts'

export const START_LIMIT_MS = 30 * MINUTE

/** Waits for a group's active instance alone, since the service's other instances may lie on a lost computer. */
export function waitForActive(job: RunningJob, owner: string, title: string, { active }: GroupView): Promise<void> {
  return job.waitUntil(async () => {
    const instance = (await job.service(owner, title)).instances.find(({ guid }) => guid === active)
    if (instance?.status === 'ok') return undefined
    return { reason: `${instance?.title}: ${instance?.message}`, failing: instance?.status === 'error' }
  }, START_LIMIT_MS)
}

/** Returns a group once no takeover or switchover is under way in it. */
export async function settledGroup(
  job: RunningJob,
  owner: string,
  title: string,
  name?: string,
): Promise<GroupView | undefined> {
  let group: GroupView | undefined
  await job.waitUntil(async () => {
    group = (await job.service(owner, title)).groups.find((one) => name === undefined || one.name === name)
    return group?.underWay ? { reason: `Waiting for the ${group.underWay} of ${title} to end.` } : undefined
  }, STEP_LIMIT_MS)
  return group
}

/** Pins an order to the group's present epoch. That tells a resumed job whether the promotion has happened. */
export async function withEpoch(
  { db }: Snapshot,
  owner: string,
  order: SwitchoverJobOrder,
): Promise<SwitchoverJobOrder> {
  const groups = await groupsOf(db, (await serviceOf(db, owner, order.title)).guid)
  const group = groups.find(({ name }) => order.group === undefined || name === order.group)
  return { ...order, epoch: order.epoch ?? group?.epoch }
}

/** A switchover pauses its service, so one that a stop of the master has cut short does not begin again by itself. */
async function outcomeAfterRestart(
  job: RunningJob,
  { title, group: name, epoch = 0 }: SwitchoverJobOrder,
): Promise<GroupView> {
  const group = await settledGroup(job, job.row.owner, title, name)
  if (group && group.epoch > epoch) return group
  const message = 'The master stopped during the switchover. The old instance goes on.'
  throw new UserError({ code: 'TAKEOVER_REFUSED', status: 409, message, remedy: 'Try again.' })
}

export async function runSwitchover(job: RunningJob): Promise<void> {
  const order: SwitchoverJobOrder = JSON.parse(job.row.request)
  const { title, ...move } = order
  const { owner } = job.row
  await job.step('Moving the last writes to a standby.')
  const group = job.isResumed
    ? await outcomeAfterRestart(job, order)
    : await job.dependencies.failover.switchOver(await job.serviceName(owner, title), move, job.signal)
  job.result.group = group
  // The promotion stands, so a cancellation can only end the wait.
  await waitForActive(job, owner, title, group).catch((error) => (job.isCancelled ? undefined : Promise.reject(error)))
}
