import { describeError, UserError } from '#runtime/errors'
import type { Evacuation, LeftInstance } from '#types/job'
import { userNameOf } from '../access/users.ts'
import type { Group } from '../groups/group.ts'
import { findGroup } from '../groups/storage.ts'
import type { Cause } from '../healing/departure.ts'
import { planRelocation, relocate } from '../healing/relocation.ts'
import { rootTitleOf } from '../instances/destroyed-services.ts'
import type { Snapshot } from '../store/change.ts'
import { requireComputerRow } from '../store/computers.ts'
import { instancesOn, isLive, treeOf } from '../store/instances.ts'
import type { Instance } from '../store/tables.ts'
import type { RunningJob } from './running-job.ts'

/** An active instance on the computer that is being emptied. */
export interface ActiveToMove {
  owner: string
  service: string
  group: Group
}

async function namesOf(snapshot: Snapshot, instance: Instance): Promise<Omit<LeftInstance, 'reason'>> {
  const { title, guid } = instance
  return {
    owner: await userNameOf(snapshot, instance.owner),
    service: await rootTitleOf(snapshot.db, instance),
    title,
    guid,
  }
}

/** Takes the instances off one computer, and keeps the account of that in its job's result. */
export class Evacuator {
  private readonly result: Evacuation
  /** By guid, why the master has failed to move an instance that could have left. */
  private readonly refusals = new Map<string, string>()

  /** The guids of the active instances that this run has moved. */
  private readonly wasMoved = new Set<string>()

  private constructor(
    private readonly job: RunningJob,
    private readonly cause: Cause,
    private readonly original: Instance[],
  ) {
    job.result.evacuation ??= { moved: [], failed: [], relocated: [], remaining: [], kept: [] }
    this.result = job.result.evacuation
    this.result.failed = []
  }

  static async begin(job: RunningJob, cause: Cause): Promise<Evacuator> {
    const instances = await job.read(({ db }) => instancesOn(db, job.row.subject))
    return new Evacuator(
      job,
      cause,
      instances.filter(isLive).sort((a, b) => a.number - b.number),
    )
  }

  /** Moves or replaces all that can leave, and calls `after` for each. */
  relocateAll(after?: (instance: Instance) => Promise<void>): Promise<void> {
    return this.relocateEach(this.original, after)
  }

  /** In a group that streams, an active instance that has been moved stays behind as a standby. This replaces those. */
  async relocateDemoted(after: (instance: Instance) => Promise<void>): Promise<void> {
    const present = await this.job.read(({ db }) => instancesOn(db, this.job.row.subject))
    const demoted = present.filter((instance) => instance.requested && this.wasMoved.has(instance.guid))
    await this.relocateEach(demoted, after)
  }

  private async relocateEach(instances: Instance[], after?: (instance: Instance) => Promise<void>): Promise<void> {
    const { job, cause } = this
    const id = job.row.subject
    for (const instance of instances) {
      await job.step(`Moving what can leave ${id}.`)
      await this.unlessRefused(instance, async () => {
        const { action } = await job.write(async (change) =>
          relocate(change, instance.guid, await requireComputerRow(change.db, id), cause),
        )
        if (action !== 'stay') await after?.(instance)
      })
    }
  }

  /** Calls `move` for each active instance, one after the other, so that only one service pauses at a time. */
  async moveActives(move: (active: ActiveToMove) => Promise<void>): Promise<void> {
    const { job, result } = this
    for (const instance of this.original.filter(({ state }) => state === 'started')) {
      const group = await job.read(({ db }) => findGroup(db, instance.replica_group))
      const wasPromotedAway = group?.frozen.includes(instance.guid)
      if (!group || (group.active !== instance.guid && !wasPromotedAway)) continue
      const { owner, service } = await job.read((snapshot) => namesOf(snapshot, instance))
      const failure = wasPromotedAway
        ? undefined
        : await this.unlessRefused(instance, () => move({ owner: instance.owner, service, group }))
      if (!failure) this.wasMoved.add(instance.guid)
      if (failure) result.failed.push({ owner, service, reason: failure })
      else if (!result.moved.some((one) => one.owner === owner && one.service === service))
        result.moved.push({ owner, service })
    }
  }

  /** Notes what has left, and why the rest has not. */
  async finish(): Promise<void> {
    const { job, result } = this
    await job.read(async (snapshot) => {
      for (const instance of this.original.filter(({ requested }) => requested)) {
        const to = await this.newComputerOf(snapshot, instance)
        if (to) result.relocated.push({ ...(await namesOf(snapshot, instance)), to })
      }
      const left = (await instancesOn(snapshot.db, job.row.subject)).filter(isLive).sort((a, b) => a.number - b.number)
      result.remaining = []
      result.kept = []
      for (const instance of left) {
        const isNeeded = instance.state === 'started' && (instance.requested || this.cause === 'drain')
        const entry = { ...(await namesOf(snapshot, instance)), reason: await this.whyLeft(snapshot, instance) }
        result[isNeeded ? 'remaining' : 'kept'].push(entry)
      }
    })
  }

  /** A moved instance keeps its title, and a new member gets that of the one it replaces. */
  private async newComputerOf({ db }: Snapshot, instance: Instance): Promise<string | undefined> {
    const isFrozen = (await findGroup(db, instance.replica_group))?.frozen.includes(instance.guid)
    if (isFrozen || this.wasMoved.has(instance.guid)) return undefined
    const successor = (await treeOf(db, instance.root)).find((other) => isLive(other) && other.title === instance.title)
    return successor?.computer && successor.computer !== instance.computer ? successor.computer : undefined
  }

  private async whyLeft(snapshot: Snapshot, instance: Instance): Promise<string> {
    const { db } = snapshot
    const { guid, requested } = instance
    const replaced = (await findGroup(db, instance.replica_group))?.replaced.find((one) => one.guid === guid)
    if (replaced?.isAutomatic && this.cause === 'drain')
      return 'It is replaced, and is deleted once its successor holds all that it has.'
    if (replaced?.role === 'pbs' && this.cause === 'lost')
      return 'The backups that no other PBS holds are lost with it.'
    if (!requested && this.cause === 'drain')
      return `It is no part of its service any more. "slapstack instance remove ${guid}" deletes its data.`
    const plan = await planRelocation(
      snapshot,
      instance,
      await requireComputerRow(db, this.job.row.subject),
      this.cause,
    )
    return (
      this.refusals.get(guid) ??
      (plan.action === 'stay' ? plan.reason : 'It could leave only just now. Run this again.')
    )
  }

  /** One instance's trouble must not keep the others from leaving. Returns that trouble, if any. */
  private async unlessRefused({ guid }: Instance, work: () => Promise<void>): Promise<string | undefined> {
    try {
      await work()
      return undefined
    } catch (error) {
      if (this.job.signal.aborted || !(error instanceof UserError)) throw error
      this.refusals.set(guid, describeError(error))
      return describeError(error)
    }
  }
}
