import { UserError } from '#runtime/errors'
import type { Backup, GroupVersion } from '#types/backup'
import type { TextMap } from '#types/common'
import { CLONING_KEY, findSeedTarget, SEEDED_KEY } from '#types/resilience'
import type { ServiceView } from '#types/service'
import type { UserApi } from '../apis/user-api.ts'
import { type PendingReason, pollUntilDone, type WaitOptions, waitForService } from './waiting.ts'

export interface CloneRequest {
  title: string
  /** There is one backup for each replica group. */
  backups: readonly Pick<Backup, 'id' | 'group'>[]
  into: string
  /** These parameters differ from the original's. */
  parameters?: TextMap
  sla?: TextMap
}

export interface Clone {
  service: ServiceView
  /** These backups were applied. Each has the warnings of its export and of this import. */
  applied: GroupVersion[]
}

function isCloning({ parameters }: ServiceView): boolean {
  return parameters[CLONING_KEY] === 'true'
}

/**
 * Returns the settings of the service to copy. An unfinished clone may hold the title of the destroyed service that it
 * copies, so it is passed over.
 */
async function sourceOf(
  master: UserApi,
  title: string,
): Promise<Pick<ServiceView, 'release' | 'type' | 'parameters' | 'sla'>> {
  const live = await master.findService(title)
  if (live && !isCloning(live)) return live
  return (await master.findDestroyedService(title)) ?? master.service(title)
}

/** Returns the groups that already have their data, so that an interrupted clone can be resumed. */
async function seededSoFar(master: UserApi, title: string): Promise<string[]> {
  const existing = await master.findService(title)
  if (!existing) return []
  if (isCloning(existing)) return existing.parameters[SEEDED_KEY]?.split('\n') ?? []
  throw new UserError({
    code: 'TITLE_TAKEN',
    message: `You already have a service titled ${JSON.stringify(title)}. Nothing was changed.`,
    remedy: 'Give the clone a new title.',
  })
}

function isReadyForSeed({ instances }: ServiceView, group: string): boolean {
  return findSeedTarget(instances, group)?.status === 'ok'
}

function importPendingReason({ instances }: ServiceView, groups: readonly string[]): PendingReason {
  const [root] = instances
  const targets = groups.map((group) => findSeedTarget(instances, group))
  const first = instances.find((instance) => targets.includes(instance))
  const unsettled =
    root?.status === 'error' ? root : (first ?? instances.find(({ status }) => status === 'error') ?? root)
  return { reason: `${unsettled?.title}: ${unsettled?.message}`, failing: unsettled?.status === 'error' }
}

/** Waits until at least one of the groups has an import that is ready for its backup, and returns those groups. */
async function waitForImports(
  master: UserApi,
  title: string,
  groups: string[],
  waitOptions: WaitOptions,
): Promise<string[]> {
  let ready: string[] = []
  await pollUntilDone(async () => {
    const service = await master.service(title)
    ready = groups.filter((group) => isReadyForSeed(service, group))
    return ready.length > 0 ? undefined : importPendingReason(service, groups)
  }, waitOptions)
  return ready
}

/**
 * Starts a new service from backups. The first member of each of its replica groups starts as an import, and becomes
 * the export once it has applied its backup. A release may request one group only after another has published its
 * address, so the groups are seeded in the order in which they appear.
 */
export async function cloneService(master: UserApi, request: CloneRequest, waitOptions: WaitOptions): Promise<Clone> {
  const { title, backups, into } = request
  const { release, type, ...source } = await sourceOf(master, title)
  const seeded = await seededSoFar(master, into)
  const parameters = { ...source.parameters, ...request.parameters }
  const wanted = { release, type, sla: request.sla ?? source.sla }
  const applied: GroupVersion[] = []

  const unseeded = (): string[] => backups.map(({ group }) => group).filter((group) => !seeded.includes(group))
  while (unseeded().length > 0) {
    const progress = { [CLONING_KEY]: 'true', ...(seeded.length > 0 && { [SEEDED_KEY]: seeded.join('\n') }) }
    await master.requestService(into, { ...wanted, parameters: { ...parameters, ...progress } })
    const ready = await waitForImports(master, into, unseeded(), waitOptions)
    for (const { id, group } of backups.filter((backup) => ready.includes(backup.group))) {
      waitOptions.onProgress?.(
        `Importing backup ${id} into ${into}. If this is interrupted, ask for the same clone again.`,
      )
      waitOptions.onWait?.(`Importing backup ${id}.`)
      applied.push(await master.cloneBackup(title, id, into, group))
      seeded.push(group)
    }
  }
  await master.requestService(into, { ...wanted, parameters })
  return { service: await waitForService(master, into, waitOptions), applied }
}
