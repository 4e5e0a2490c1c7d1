import { describeError, UserError } from '#runtime/errors'
import type { GroupView } from '#types/failover'
import type { ServiceView } from '#types/service'
import type { UserApi } from '../apis/user-api.ts'
import { waitForActive } from './procedures.ts'
import type { Patience } from './waiting.ts'

interface Named {
  owner: string
  service: string
}

export interface Drained {
  moved: Named[]
  failed: (Named & { reason: string })[]
  /** What it still runs: roots, standbys, PBSes, and services that are not resilient. */
  remaining: (Named & { title: string })[]
}

/** A standby on a computer that is closed too may be about to go down as well, so it comes last. */
async function targetOf(master: UserApi, { instances }: ServiceView, group: GroupView, id: string): Promise<string> {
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

/** Returns whether it had anything to move. */
async function moveOff(master: UserApi, title: string, id: string, patience: Patience): Promise<boolean> {
  const service = await master.service(title)
  const here = service.instances.filter(({ computer, state }) => computer === id && state === 'started')
  const groups = service.groups.filter(({ active }) => here.some(({ guid }) => guid === active))
  for (const group of groups) {
    patience.onProgress?.(`Switching ${title} over.`)
    patience.onWait?.(`Switching ${title} over.`)
    const order = { group: group.name, epoch: group.epoch, to: await targetOf(master, service, group, id) }
    await waitForActive(master, title, await master.switchOver(title, order), patience)
  }
  return groups.length > 0
}

/** One service after the other, so that only one pauses at a time. It can be repeated. */
export async function drainComputer(master: UserApi, id: string, patience: Patience): Promise<Drained> {
  await master.changeComputer(id, { open: false })
  const running = async (): Promise<Drained['remaining']> =>
    (await master.instances(id))
      .filter(({ state, host }) => state === 'started' && !host)
      .map(({ owner, service, title }) => ({ owner, service, title }))
  const services = new Map((await running()).map(({ owner, service }) => [`${owner} ${service}`, { owner, service }]))
  const outcome: Omit<Drained, 'remaining'> = { moved: [], failed: [] }
  for (const named of services.values()) {
    try {
      if (await moveOff(master.as(named.owner), named.service, id, patience)) outcome.moved.push(named)
    } catch (error) {
      outcome.failed.push({ ...named, reason: describeError(error) })
    }
  }
  return { ...outcome, remaining: await running() }
}

export function describeDrain(id: string, { moved, failed, remaining }: Drained): string {
  const nameOf = ({ owner, service }: Named): string => `${service} (of ${owner})`
  return [
    `${id} is closed to new instances.`,
    ...moved.map((one) => `Switched over: ${nameOf(one)}.`),
    ...failed.map((one) => `Not switched over: ${nameOf(one)}. ${one.reason}`),
    remaining.length > 0 ? 'It still runs:' : 'It runs nothing.',
    ...remaining.map((one) => `  ${one.title}, in ${nameOf(one)}`),
  ].join('\n')
}
