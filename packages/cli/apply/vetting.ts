import type { PeopleApi } from '#client/people-api'
import { enforced, type Judge, judgeFor } from '#profile/judge'
import { describeError, errorCode, UserError } from '#runtime/errors'
import { note } from '../output.ts'
import type { Wish } from './file.ts'
import type { Step } from './plan.ts'

async function judgeOf(master: PeopleApi, { release, type, shared }: Wish['request']): Promise<Judge | undefined> {
  try {
    return await judgeFor(enforced(await master.release(release)), type, shared)
  } catch (error) {
    if (errorCode(error) !== 'NO_RELEASE') throw error
    note(`Warning: ${describeError(error)} Its services will wait for it.`)
    return undefined
  }
}

/** Refuses the whole plan for what the master or a node would refuse halfway through it. */
export async function vet(master: PeopleApi, steps: readonly Step[]): Promise<void> {
  const { role } = await master.me()
  const judges = new Map<string, Judge | undefined>()

  async function flawsOf({ action, wish: { request }, differences }: Step): Promise<string[]> {
    if (action === 'refuse') return differences.map(({ field, from }) => `"${field}" is ${from}, and cannot change.`)
    if (action !== 'create' && action !== 'update') return []
    const opens = differences.some(({ field, to }) => field === 'open' && to === 'true')
    if (opens && role !== 'admin') return ['Only an administrator can open a service to other users.']
    const kind = JSON.stringify([request.release, request.type, request.shared])
    if (!judges.has(kind)) judges.set(kind, await judgeOf(master, request))
    return (
      judges
        .get(kind)?.(request.parameters)
        .flaws.map(({ text }) => text) ?? []
    )
  }

  const lines: string[] = []
  for (const step of steps) lines.push(...(await flawsOf(step)).map((flaw) => `${step.wish.title}: ${flaw}`))
  if (lines.length === 0) return
  throw new UserError({
    code: 'PLAN_REFUSED',
    message: `${lines.join('\n')}\nNothing was changed.`,
    remedy: 'Correct the file and try again.',
  })
}
