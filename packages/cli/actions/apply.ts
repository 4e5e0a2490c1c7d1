import { waitForService, waitUntilWiped } from '#client/workflows/waiting'
import { describeError, errorCode, UserError } from '#runtime/errors'
import type { ServiceView } from '#types/service'
import { type Difference, plan, type Step } from '../apply/plan.ts'
import { readWishes, type Wish } from '../apply/service-file.ts'
import { vet } from '../apply/validation.ts'
import { joined, paint, paragraphs, print, printJson, progress, type Text } from '../terminal/output.ts'
import { requireConsent, type Session } from './session.ts'

const MARKS = {
  create: ['ok', '+'],
  update: ['warning', '~'],
  destroy: ['error', '-'],
} as const

function describeDifference({ field, from, to }: Difference): string {
  const [before, after] = [from, to].map((value) => JSON.stringify(value).replace(/(?<=^.{100}).{4,}/u, '...'))
  if (from === null) return `+ ${field}: ${after}`
  return to === null ? `- ${field}: ${before}` : `~ ${field}: ${before} -> ${after}`
}

function describePlan(steps: readonly Step[]): Text {
  const changes = steps.flatMap(({ action, wish, differences }) => {
    if (action === 'keep' || action === 'refuse') return []
    const [tone, mark] = MARKS[action]
    return joined([paint(tone, `${mark} ${action} ${wish.title}`), ...differences.map(describeDifference)], '\n    ')
  })
  const count = (wanted: Step['action']): number => steps.filter(({ action }) => action === wanted).length
  const totals = `${count('create')} to create, ${count('update')} to update, ${count('destroy')} to destroy`
  return paragraphs(joined(changes, '\n'), `${totals}, ${count('keep')} unchanged.`)
}

async function presentOf({ master }: Session, wishes: Wish[]): Promise<Map<string, ServiceView | undefined>> {
  const listed = new Set((await master.services()).map(({ title }) => title))
  const present = new Map<string, ServiceView | undefined>()
  for (const { title } of wishes.filter((wish) => listed.has(wish.title))) {
    progress(`Reading ${title}.`)
    present.set(title, await master.findService(title))
  }
  return present
}

async function carryOut({ master }: Session, { action, wish, differences }: Step): Promise<void> {
  const { title, request, open } = wish
  const changes = (name: string): boolean => differences.some(({ field }) => field === name)
  progress(`Applying ${title}.`)
  try {
    if (action === 'update' && changes('release')) await master.upgrade(title, request.release)
    await (action === 'destroy' ? master.destroyService(title) : master.requestService(title, request))
    if (changes('open')) await master.changeService(title, { open })
  } catch (cause) {
    throw new UserError({
      code: errorCode(cause) ?? 'FAILED',
      message: `${title}: ${describeError(cause)}`,
      remedy: 'The steps before it are done. Apply the file again to do the rest.',
      cause,
    })
  }
}

export async function applyCommand(session: Session<{ dryRun?: boolean }>, path: string): Promise<void> {
  const { master, flags, patience } = session
  const wishes = await readWishes(path)
  const present = await presentOf(session, wishes)
  const steps = plan(wishes, present)
  await vet(master, steps, present)
  if (!flags.json) print(describePlan(steps))

  if (!flags.dryRun) {
    const doomed = steps.filter(({ action }) => action === 'destroy').map(({ wish }) => JSON.stringify(wish.title))
    if (doomed.length > 0)
      await requireConsent(session, `${doomed.join(', ')} with all data, and any backups after 7 days`)
    for (const step of steps) if (step.action !== 'keep') await carryOut(session, step)
    for (const { title, request } of flags.wait ? wishes : []) {
      if (request.state === 'destroyed') await waitUntilWiped(master, present.get(title)?.instances ?? [], patience)
      else await waitForService(master, title, patience)
    }
  }
  const result = steps.map(({ wish, action, differences }) => ({ title: wish.title, action, differences }))
  if (flags.json) printJson(result)
  else print(flags.dryRun ? 'This was a dry run: nothing was changed.' : 'Applied.')
}
