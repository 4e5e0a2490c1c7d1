import { joinCommand } from '#client/command-lines'
import { describeJob, isIncomplete } from '#client/workflows/job-results'
import { waitForRelease } from '#client/workflows/waiting'
import { plainHttpWarning } from '#profile/buildout/locations'
import type { ComputerView } from '#types/computer'
import type { JobView } from '#types/job'
import { describeLimits } from '#types/limit-text'
import { parsePairs } from '../parameters/pairs.ts'
import { note, paint, paragraphs, type TerminalText } from '../terminal/output.ts'
import { requireConfirmation } from '../terminal/prompt.ts'
import { tableOrMessage } from '../terminal/tables.ts'
import { supplyAndWatch } from './builds.ts'
import { type CommandContext, requestEnrolmentToken, requireConsent } from './context.ts'
import { followJob } from './jobs.ts'

function describeState({ open, silent, lost }: ComputerView): TerminalText {
  if (lost) return paint('error', 'lost')
  const allocation = open ? 'open' : 'closed'
  return silent ? paint('error', `${allocation}, silent`) : allocation
}

function computerTable(computers: readonly ComputerView[]): TerminalText {
  const rows = computers.map((computer) => [
    computer.id,
    computer.title,
    describeState(computer),
    `${computer.freePartitions} of ${computer.partitions}`,
    computer.network ?? '-',
    Object.entries(computer.labels)
      .map((label) => label.join('='))
      .join(' '),
  ])
  return tableOrMessage(['ID', 'TITLE', 'STATE', 'FREE', 'NETWORK', 'LABELS'], rows, 'No computer is enrolled.')
}

function releaseTable({ id, releases: supplied }: ComputerView): TerminalText {
  const rows = supplied.map(({ release, state, status, message }) => [
    release,
    state === 'leaving' ? 'removed, and kept while instances use it' : paint(status),
    message,
  ])
  return tableOrMessage([`RELEASE ON ${id}`, 'STATUS', 'MESSAGE'], rows, `${id} has no releases.`)
}

function describeCapacity({ capacity }: ComputerView): string {
  if (!capacity) return ''
  const { unenforced, ...size } = capacity
  const gaps = Object.entries(unenforced).map(
    ([name, reason]) => `It cannot enforce a limit on ${name}, because ${reason}.`,
  )
  return [`Its size: ${describeLimits(size)}.`, ...gaps].join('\n')
}

export async function listComputersCommand({ master, show }: CommandContext): Promise<void> {
  const computers = await master.computers()
  show(computers, computerTable(computers))
}

export async function showComputerCommand({ master, show }: CommandContext, id: string): Promise<void> {
  const computer = await master.computer(id)
  show(computer, paragraphs(computerTable([computer]), describeCapacity(computer), releaseTable(computer)))
}

interface ComputerFlags {
  title?: string
  network?: string
  label?: string[]
  open?: boolean
  close?: boolean
}

export async function changeComputerCommand(
  { master, flags, show }: CommandContext<ComputerFlags>,
  id: string,
): Promise<void> {
  const computer = await master.changeComputer(id, {
    title: flags.title,
    open: flags.close ? false : flags.open,
    network: flags.network === '' ? null : flags.network,
    labels: flags.label && parsePairs('--label', flags.label),
  })
  show(computer, computerTable([computer]))
}

export async function computerTokenCommand(context: CommandContext, computer?: string): Promise<void> {
  const issued = await requestEnrolmentToken(context, { computer })
  if (!context.flags.json) {
    note(`This enrols ${computer ?? 'a new computer'} once, until ${issued.expiresAt}. Run there:
  ${joinCommand(issued)}`)
  }
  context.show(issued, issued.token)
}

async function showEvacuation(context: CommandContext, started: JobView): Promise<void> {
  const job = await followJob(context, started)
  context.show(job.result.evacuation, describeJob(job))
  if (isIncomplete(job)) process.exitCode = 1
}

export async function drainComputerCommand(context: CommandContext, id: string): Promise<void> {
  await showEvacuation(context, await context.master.startDrain({ computer: id }))
}

export async function lostComputerCommand(
  context: CommandContext<{ acceptDataLoss?: boolean }>,
  id: string,
): Promise<void> {
  const { master, flags } = context
  const { title } = await master.computer(id)
  const warning = `This is your word that ${id} (${title}) is off for good. If it still runs, two instances may take writes.`
  await requireConfirmation(context.flags, warning, 'Nothing was changed.')
  await showEvacuation(context, await master.declareLost({ computer: id, acceptDataLoss: flags.acceptDataLoss }))
}

export async function removeComputerCommand(context: CommandContext, id: string): Promise<void> {
  const { title } = await context.master.computer(id)
  await requireConsent(context, `the record and the certificate of ${id} (${title})`)
  await context.master.removeComputer(id)
  context.show({ id }, `${id} is removed. The files on that machine were not touched.`)
}

export async function supplyReleaseCommand(context: CommandContext, release: string, id: string): Promise<void> {
  const { master, flags, waitOptions, show } = context
  const isWatched = flags.wait && !flags.json
  const warning = plainHttpWarning(release)
  if (warning) note(`Warning: ${warning}`)
  await (isWatched ? supplyAndWatch(context, release, id) : master.supply(id, release))
  if (flags.wait && !isWatched) await waitForRelease(master, id, release, waitOptions)
  const computer = await master.computer(id)
  show(computer, releaseTable(computer))
}

export async function removeReleaseCommand(
  { master, show }: CommandContext,
  release: string,
  id: string,
): Promise<void> {
  const computer = await master.removeRelease(id, release)
  show(computer, releaseTable(computer))
}
