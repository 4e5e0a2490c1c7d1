import { joinCommand } from '#client/command-lines'
import { describeDrain, drainComputer } from '#client/workflows/drain'
import { waitForRelease } from '#client/workflows/waiting'
import { plainHttpWarning } from '#profile/buildout/locations'
import type { ComputerView } from '#types/computer'
import { parsePairs } from '../parameters/pairs.ts'
import { note, paint, paragraphs, type Text } from '../terminal/output.ts'
import { listing } from '../terminal/tables.ts'
import { supplyAndWatch } from './builds.ts'
import { invite, requireConsent, type Session } from './session.ts'

function condition({ open, silent }: ComputerView): Text {
  const door = open ? 'open' : 'closed'
  return silent ? paint('error', `${door}, silent`) : door
}

function summaries(computers: readonly ComputerView[]): Text {
  const rows = computers.map((computer) => [
    ...[computer.id, computer.title, condition(computer), `${computer.freePartitions} of ${computer.partitions}`],
    computer.network ?? '-',
    Object.entries(computer.labels)
      .map((label) => label.join('='))
      .join(' '),
  ])
  return listing(['ID', 'TITLE', 'STATE', 'FREE', 'NETWORK', 'LABELS'], rows, 'No computer is enrolled.')
}

function releases({ id, releases: supplied }: ComputerView): Text {
  const rows = supplied.map(({ release, state, status, message }) => [
    release,
    state === 'leaving' ? 'removed, and kept while instances use it' : paint(status),
    message,
  ])
  return listing([`RELEASE ON ${id}`, 'STATUS', 'MESSAGE'], rows, `${id} has no releases.`)
}

export async function listComputersCommand({ master, show }: Session): Promise<void> {
  const computers = await master.computers()
  show(computers, summaries(computers))
}

export async function showComputerCommand({ master, show }: Session, id: string): Promise<void> {
  const computer = await master.computer(id)
  show(computer, paragraphs(summaries([computer]), releases(computer)))
}

interface Settings {
  title?: string
  network?: string
  label?: string[]
  open?: boolean
  close?: boolean
}

export async function changeComputerCommand({ master, flags, show }: Session<Settings>, id: string): Promise<void> {
  const computer = await master.changeComputer(id, {
    title: flags.title,
    open: flags.close ? false : flags.open,
    network: flags.network === '' ? null : flags.network,
    labels: flags.label && parsePairs('--label', flags.label),
  })
  show(computer, summaries([computer]))
}

export async function computerTokenCommand(session: Session, computer?: string): Promise<void> {
  const issued = await invite(session, { computer })
  if (!session.flags.json) {
    note(`This enrols ${computer ?? 'a new computer'} once, until ${issued.expiresAt}. Run there:
  ${joinCommand(issued)}`)
  }
  session.show(issued, issued.token)
}

export async function drainComputerCommand({ master, patience, show }: Session, id: string): Promise<void> {
  const outcome = await drainComputer(master, id, patience)
  show(outcome, describeDrain(id, outcome))
  if (outcome.failed.length > 0) process.exitCode = 1
}

export async function removeComputerCommand(session: Session, id: string): Promise<void> {
  const { title } = await session.master.computer(id)
  await requireConsent(session, `the record and the certificate of ${id} (${title})`)
  await session.master.removeComputer(id)
  session.show({ id }, `${id} is removed. The files on that machine were not touched.`)
}

export async function supplyReleaseCommand(session: Session, release: string, id: string): Promise<void> {
  const { master, flags, patience, show } = session
  const isWatched = flags.wait && !flags.json
  const warning = plainHttpWarning(release)
  if (warning) note(`Warning: ${warning}`)
  await (isWatched ? supplyAndWatch(session, release, id) : master.supply(id, release))
  if (flags.wait && !isWatched) await waitForRelease(master, id, release, patience)
  const computer = await master.computer(id)
  show(computer, releases(computer))
}

export async function removeReleaseCommand({ master, show }: Session, release: string, id: string): Promise<void> {
  const computer = await master.removeRelease(id, release)
  show(computer, releases(computer))
}
