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
  /** The parameters that differ from the original's. */
  parameters?: TextMap
  sla?: TextMap
}

export interface Clone {
  service: ServiceView
  /** The backups that were applied, with the warnings of their export and of this import. */
  applied: GroupVersion[]
}

function isCloning({ parameters }: ServiceView): boolean {
  return parameters[CLONING_KEY] === 'true'
}

/** A destroyed service's clone may take its title. */
async function sourceOf(
  master: UserApi,
  title: string,
): Promise<Pick<ServiceView, 'release' | 'type' | 'parameters' | 'sla'>> {
  const live = await master.findService(title)
  if (live && !isCloning(live)) return live
  return (await master.findDestroyedService(title)) ?? master.service(title)
}

/** A clone that was interrupted can be taken up again. Returns the groups that have their data already. */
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

function isWaitingForSeed({ instances }: ServiceView, group: string): boolean {
  return findSeedTarget(instances, group)?.status === 'ok'
}

function obstacleOf({ instances }: ServiceView, groups: readonly string[]): PendingReason {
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
  patience: WaitOptions,
): Promise<string[]> {
  let ready: string[] = []
  await pollUntilDone(async () => {
    const service = await master.service(title)
    ready = groups.filter((group) => isWaitingForSeed(service, group))
    return ready.length > 0 ? undefined : obstacleOf(service, groups)
  }, patience)
  return ready
}

/**
 * The first member of each of the new service's groups starts as an import. Once that has applied its backup, it becomes
 * the export. A group may be requested only once another has published its address, so they are taken as they appear.
 */
export async function cloneService(master: UserApi, request: CloneRequest, patience: WaitOptions): Promise<Clone> {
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
    const ready = await waitForImports(master, into, unseeded(), patience)
    for (const { id, group } of backups.filter((backup) => ready.includes(backup.group))) {
      patience.onProgress?.(
        `Importing backup ${id} into ${into}. If this is interrupted, ask for the same clone again.`,
      )
      patience.onWait?.(`Importing backup ${id}.`)
      applied.push(await master.cloneBackup(title, id, into, group))
      seeded.push(group)
    }
  }
  await master.requestService(into, { ...wanted, parameters })
  return { service: await waitForService(master, into, patience), applied }
}
