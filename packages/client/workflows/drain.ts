import { describeError, UserError } from '#runtime/errors'
import type { GroupView } from '#types/failover'
import type { ServiceView } from '#types/service'
import type { UserApi } from '../apis/user-api.ts'
import { type WaitOptions, waitForActive } from './waiting.ts'

interface OwnedService {
  owner: string
  service: string
}

export interface DrainResult {
  moved: OwnedService[]
  failed: (OwnedService & { reason: string })[]
  /** The computer still runs these: roots, standbys, PBSes, and services that are not resilient. */
  remaining: (OwnedService & { title: string })[]
}

/**
 * Returns the guid of the best standby on another running computer. A closed computer may be about to go down as well,
 * so its standbys come last.
 */
async function chooseStandby(
  master: UserApi,
  { instances }: ServiceView,
  group: GroupView,
  id: string,
): Promise<string> {
  const candidates = []
  for (const { guid, computer, status } of instances) {
    if (!computer || computer === id || !group.standbys.some((standby) => standby.guid === guid)) continue
    const { open, silent } = await master.computer(computer)
    if (!silent) candidates.push({ guid, rank: Number(!open) * 2 + Number(status !== 'ok') })
  }
  const [best] = candidates.sort((a, b) => a.rank - b.rank)
  if (best) return best.guid
  throw new UserError({
    code: 'NO_STANDBY',
    message: 'It has no standby on another running computer.',
    remedy: 'Raise its resilient-clone-number, or use "slapstack instance replace" on its standby.',
  })
}

/** Switches over each group of the service whose active instance is on the computer. Returns whether there was any. */
async function switchOverFrom(master: UserApi, title: string, id: string, waitOptions: WaitOptions): Promise<boolean> {
  const service = await master.service(title)
  const here = service.instances.filter(({ computer, state }) => computer === id && state === 'started')
  const groups = service.groups.filter(({ active }) => here.some(({ guid }) => guid === active))
  for (const group of groups) {
    waitOptions.onProgress?.(`Switching ${title} over.`)
    waitOptions.onWait?.(`Switching ${title} over.`)
    const order = { group: group.name, epoch: group.epoch, to: await chooseStandby(master, service, group, id) }
    await waitForActive(master, title, await master.switchOver(title, order), waitOptions)
  }
  return groups.length > 0
}

/**
 * Closes a computer and switches its resilient services over, one after the other, so that only one pauses at a time. A
 * drain can safely be repeated.
 */
export async function drainComputer(master: UserApi, id: string, waitOptions: WaitOptions): Promise<DrainResult> {
  await master.changeComputer(id, { open: false })
  const running = async (): Promise<DrainResult['remaining']> =>
    (await master.instances(id))
      .filter(({ state, host }) => state === 'started' && !host)
      .map(({ owner, service, title }) => ({ owner, service, title }))
  const services = new Map((await running()).map(({ owner, service }) => [`${owner} ${service}`, { owner, service }]))
  const outcome: Omit<DrainResult, 'remaining'> = { moved: [], failed: [] }
  for (const owned of services.values()) {
    try {
      if (await switchOverFrom(master.as(owned.owner), owned.service, id, waitOptions)) outcome.moved.push(owned)
    } catch (error) {
      outcome.failed.push({ ...owned, reason: describeError(error) })
    }
  }
  return { ...outcome, remaining: await running() }
}

export function describeDrain(id: string, { moved, failed, remaining }: DrainResult): string {
  const nameOf = ({ owner, service }: OwnedService): string => `${service} (of ${owner})`
  return [
    `${id} is closed to new instances.`,
    ...moved.map((entry) => `Switched over: ${nameOf(entry)}.`),
    ...failed.map((entry) => `Not switched over: ${nameOf(entry)}. ${entry.reason}`),
    remaining.length > 0 ? 'It still runs:' : 'It runs nothing.',
    ...remaining.map((entry) => `  ${entry.title}, in ${nameOf(entry)}`),
  ].join('\n')
}
