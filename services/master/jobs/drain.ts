import { errorCode, UserError } from '#runtime/errors'
import { MINUTE } from '#runtime/time'
import { changeComputer } from '../computers/edits.ts'
import { type Group, roleOf } from '../groups/group.ts'
import { findGroup } from '../groups/storage.ts'
import { currentStatusOf } from '../instances/status.ts'
import type { Snapshot } from '../store/change.ts'
import { requireComputerRow } from '../store/computers.ts'
import { instancesOn, isLive, treeOf } from '../store/instances.ts'
import { departuresFrom } from '../store/partitions.ts'
import type { Instance } from '../store/tables.ts'
import { type ActiveToMove, Evacuator } from './evacuation.ts'
import type { RunningJob } from './running-job.ts'
import { settledGroup, waitForActive } from './switchover.ts'

/** These waits only put the steps in a good order, so the drain goes on when their time is up. */
const SETTLING_MS = MINUTE

async function waitAWhile(job: RunningJob, check: (snapshot: Snapshot) => Promise<string | undefined>): Promise<void> {
  try {
    await job.waitUntil(async () => {
      const reason = await job.read(check)
      return reason ? { reason } : undefined
    }, SETTLING_MS)
  } catch (error) {
    if (errorCode(error) !== 'NOT_READY') throw error
  }
}

function waitUntilDeployed(job: RunningJob, root: string): Promise<void> {
  return waitAWhile(job, async ({ db }) => {
    const placed = (await treeOf(db, root)).filter(
      ({ computer, requested, shared }) => computer && requested && !shared,
    )
    const pending = placed.find((instance) => currentStatusOf(instance).status === 'pending')
    return pending && `${pending.title}: ${currentStatusOf(pending).message}`
  })
}

/**
 * Returns the guid of the best standby on another running computer. A closed computer may be about to go down as well,
 * so its standbys come last.
 */
async function chooseStandby({ db, now }: Snapshot, group: Group, drained: string): Promise<string> {
  const candidates = []
  for (const instance of await treeOf(db, group.root)) {
    const { guid, computer } = instance
    if (!computer || computer === drained || roleOf(await findGroup(db, group.id), guid) !== 'standby') continue
    const { open, silent_at: silentAt } = await requireComputerRow(db, computer)
    if (silentAt > now)
      candidates.push({ guid, rank: Number(!open) * 2 + Number(currentStatusOf(instance).status !== 'ok') })
  }
  const [best] = candidates.sort((a, b) => a.rank - b.rank)
  if (best) return best.guid
  throw new UserError({
    code: 'NO_STANDBY',
    message: 'It has no standby on another running computer.',
    remedy: 'Raise its resilient-clone-number, or make room on another computer.',
  })
}

async function switchOver(job: RunningJob, { owner, service, group }: ActiveToMove): Promise<void> {
  if ((await settledGroup(job, owner, service, group.name))?.epoch !== group.epoch) return
  const to = await job.read((snapshot) => chooseStandby(snapshot, group, job.row.subject))
  await job.step(`Switching ${service} over.`)
  const order = { group: group.name, epoch: group.epoch, to }
  const switched = await job.dependencies.failover.switchOver(await job.serviceName(owner, service), order, job.signal)
  await waitForActive(job, owner, service, switched)
  await waitUntilDeployed(job, group.root)
}

async function whyNotEmpty({ db }: Snapshot, id: string): Promise<string | undefined> {
  if ((await requireComputerRow(db, id)).down_at !== null) return undefined
  async function isLeaving(instance: Instance): Promise<boolean> {
    if (!isLive(instance)) return instance.reported_revision !== instance.revision
    const replaced = (await findGroup(db, instance.replica_group))?.replaced ?? []
    return replaced.some(({ guid, isAutomatic }) => guid === instance.guid && isAutomatic)
  }
  for (const instance of await instancesOn(db, id))
    if (await isLeaving(instance)) return `Waiting for ${instance.guid} to hand over its data, and to be wiped.`
  const [departure] = await departuresFrom(db, id)
  return departure && `Waiting for ${id} to wipe the old copy of ${departure.guid}.`
}

/** Closes a computer and empties it. Standbys leave first, so that each active instance has one elsewhere. */
export async function runDrain(job: RunningJob): Promise<void> {
  const id = job.row.subject
  await job.write((change) => changeComputer(change, id, { open: false }))
  const evacuator = await Evacuator.begin(job, 'drain')
  await evacuator.relocateAll(({ root }) => waitUntilDeployed(job, root))
  await evacuator.moveActives((active) => switchOver(job, active))
  await evacuator.relocateDemoted(({ root }) => waitUntilDeployed(job, root))
  await waitAWhile(job, (snapshot) => whyNotEmpty(snapshot, id))
  await evacuator.finish()
}
