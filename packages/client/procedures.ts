import { UserError } from '#runtime/errors'
import type { Version } from '#types/backup'
import type { TextMap } from '#types/common'
import type { GroupView } from '#types/failover'
import { CLONING_KEY, PBS_TYPE } from '#types/resilience'
import type { InstanceRequest, ServiceView } from '#types/service'
import type { PeopleApi } from './people-api.ts'
import { type Obstacle, type Patience, waitForService, waitUntilClear } from './waiting.ts'

/** A request replaces all parameters, so this one starts from those that the service has. An empty value removes one. */
export function withParameters(service: ServiceView, changed: TextMap): InstanceRequest {
  const { release, type, shared, state, sla } = service
  const entries = Object.entries({ ...service.parameters, ...changed })
  const parameters = Object.fromEntries(entries.filter(([key, value]) => value !== '' || !Object.hasOwn(changed, key)))
  return { release, type, shared, state, sla, parameters }
}

/** Exports, then waits until every standby has applied the result. */
export async function takeBackup(master: PeopleApi, title: string, patience: Patience): Promise<Version> {
  // A PBS that is not deployed yet would be missed by the wait below.
  await waitUntilClear(async () => {
    const { instances: all, state } = await master.service(title)
    const instances = all.filter(({ requested }) => requested)
    const coming = instances.find(({ status }) => status === 'pending')
    const { standbys } = await master.backups(title)
    const complete = standbys.length >= instances.filter(({ type }) => type === PBS_TYPE).length && instances.length > 1
    return coming && !complete && state === 'started' ? { reason: `${coming.title}: ${coming.message}` } : undefined
  }, patience)

  patience.onWait?.('Exporting.')
  const version = await master.runBackup(title)
  await waitUntilClear(async () => {
    const { standbys } = await master.backups(title)
    if (standbys.length === 0) {
      throw new UserError({
        code: 'NO_STANDBY',
        message: `Backup ${version.id} was exported, but the service has no running PBS to keep it.`,
        remedy: 'Request it with a resilient-clone-number of 1 or more.',
      })
    }
    const behind = standbys.find(({ applied }) => applied < version.id)
    const reason = behind?.failure ?? `Waiting for its import to apply backup ${version.id}.`
    return behind && { reason: `${behind.pbs}: ${reason}`, failing: behind.failure !== null }
  }, patience)
  return version
}

function firstMemberObstacle({ instances: [root, ...members] }: ServiceView): Obstacle {
  const first = members.find(({ title, type }) => type !== PBS_TYPE && title.endsWith('0'))
  const unsettled = root?.status === 'error' ? root : (first ?? root)
  if (!unsettled || (unsettled === first && first.status === 'ok')) return undefined
  return { reason: `${unsettled.title}: ${unsettled.message}`, failing: unsettled.status === 'error' }
}

/** A clone that was interrupted can be taken up again. */
async function requireFreeTitle(master: PeopleApi, title: string): Promise<void> {
  const existing = await master.findService(title)
  if (!existing || existing.parameters[CLONING_KEY] === 'true') return
  throw new UserError({
    code: 'TITLE_TAKEN',
    message: `You already have a service titled ${JSON.stringify(title)}. Nothing was changed.`,
    remedy: 'Give the clone a new title.',
  })
}

export interface CloneWish {
  title: string
  id: number
  into: string
  /** Those that differ from the original's. */
  parameters?: TextMap
  sla?: TextMap
}

/** The new service's first member starts as an import. Once that has applied the backup, it becomes the export. */
export async function cloneService(master: PeopleApi, wish: CloneWish, patience: Patience): Promise<ServiceView> {
  const { title, id, into } = wish
  const { release, type, ...source } = await master.service(title)
  await requireFreeTitle(master, into)
  const parameters = { ...source.parameters, ...wish.parameters }
  const wanted = { release, type, sla: wish.sla ?? source.sla }

  await master.requestService(into, { ...wanted, parameters: { ...parameters, [CLONING_KEY]: 'true' } })
  await waitUntilClear(async () => firstMemberObstacle(await master.service(into)), patience)
  patience.onProgress?.(`Importing backup ${id} into ${into}. If this is interrupted, ask for the same clone again.`)
  patience.onWait?.(`Importing backup ${id}.`)
  await master.cloneBackup(title, id, into)
  await master.requestService(into, { ...wanted, parameters })
  return waitForService(master, into, patience)
}

/** It waits for the new active instance alone, since others may lie on the lost computer. */
export function waitForActive(
  master: PeopleApi,
  title: string,
  { active }: GroupView,
  patience: Patience,
): Promise<void> {
  return waitUntilClear(async () => {
    const instance = (await master.service(title)).instances.find(({ guid }) => guid === active)
    if (instance?.status === 'ok') return undefined
    return { reason: `${instance?.title}: ${instance?.message}`, failing: instance?.status === 'error' }
  }, patience)
}
